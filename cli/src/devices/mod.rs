//! `device` and `tape dump`: the commands that talk to hardware, and not to an archive.

pub(crate) mod dump;

use std::path::PathBuf;

use anyhow::{Result, bail};
use tapestead_common::config::Config;
use tapestead_common::units::show_size;
use tapestead_common::wire::{Features, MountStatistics};
use tapestead_drive::DriveConfig;
use tapestead_drive::tools::{Choice, DeviceInfo, DeviceStatus, Workshop};

use crate::arguments::{DaemonsDevices, DeviceCommand, Devices};
use crate::commands::libraries::holds;
use crate::exit::Difference;
use crate::output::{Output, joined, note, or_dash};

fn open(
    Devices { changer, drive, daemon }: Devices,
    key_file: Option<PathBuf>,
) -> Result<Workshop> {
    let config = daemon.drive_config.map(|path| DriveConfig::load(&path)).transpose()?;
    Ok(Workshop::open(Choice { config, changer, drive, key_file })?)
}

fn open_all(daemon: DaemonsDevices) -> Result<Workshop> {
    open(Devices { daemon, ..Devices::default() }, None)
}

pub(crate) fn run(command: DeviceCommand, output: Output) -> Result<()> {
    match command {
        DeviceCommand::Ls(daemon) => list(&open_all(daemon)?.survey()?, output),
        DeviceCommand::Status { device, daemon } => {
            let workshop = open_all(daemon)?;
            let all =
                || anyhow::Ok(workshop.survey()?.into_iter().map(|device| device.path).collect());
            let devices = device.map_or_else(all, |device| Ok(vec![device]))?;
            if devices.is_empty() {
                bail!(NONE_FOUND);
            }
            devices.iter().try_for_each(|device| show(&workshop.status(device)?, output))
        }
        DeviceCommand::Release { device, daemon } => {
            output.confirm(format_args!(
                "A host that is still using {device} will fail in mid-write."
            ))?;
            let released = open_all(daemon)?.release(&device)?;
            let text = if released { "is released" } else { "was not reserved" };
            output.result(
                &serde_json::json!({ "device": device, "released": released }),
                format_args!("{device} {text}"),
            )
        }
        DeviceCommand::Test { barcode, size, erase, devices } => {
            if erase {
                output.confirm(format_args!("Whatever {barcode} holds will be lost."))?;
            }
            let (features, statistics) =
                open(devices, None)?.acceptance_run(&barcode, size, erase, |it| {
                    let rate = it.bytes as f64 / 1e6 / it.seconds.max(1e-9);
                    let speed = if it.bytes > 0 {
                        format!("  {} at {rate:.0} MB/s", show_size(it.bytes))
                    } else {
                        String::new()
                    };
                    // The run goes on to put the tape back, whoever is listening.
                    drop(
                        output.result(
                            &it,
                            format_args!("{:<8} {:7.1} s{speed}", it.step, it.seconds),
                        ),
                    );
                })?;
            show_drive(&features, &statistics, output)?;
            let passed = statistics.alerts.is_empty();
            let verdict = serde_json::json!({ "step": "verdict", "passed": passed, "features": features, "statistics": statistics });
            output.result(
                &verdict,
                format_args!("Every block came back. {barcode} can be labelled like a blank tape."),
            )?;
            if passed {
                Ok(())
            } else {
                bail!(Difference(format!("the drive raised {}", joined(&statistics.alerts))))
            }
        }
    }
}

const NONE_FOUND: &str =
    "this host has no tape drive or changer; if `lsscsi` shows one, run `modprobe sg`";

fn list(devices: &[DeviceInfo], output: Output) -> Result<()> {
    if devices.is_empty() {
        note(NONE_FOUND);
    }
    output.table(["PATH", "KIND", "MODEL", "SERIAL", ""], devices.iter().map(Ok), |it| {
        let place = it
            .changer
            .as_ref()
            .zip(it.address)
            .map(|(changer, address)| format!("element {address} of {changer}"));
        [
            it.path.clone(),
            or_dash(it.kind),
            it.model.clone(),
            it.serial.clone(),
            it.error.clone().or(place).unwrap_or_default(),
        ]
    })?;
    let of_kind = |kind| devices.iter().filter(move |it| it.kind == Some(kind));
    let quoted = |text: &str| toml::Value::from(text).to_string();
    let groups = of_kind("changer").map(Some).chain([None]);
    for changer in groups {
        let drives: Vec<_> = of_kind("drive")
            .filter(|drive| drive.changer.as_ref() == changer.map(|it| &it.path))
            .collect();
        let mut lines = match changer {
            Some(DeviceInfo { path, serial, .. }) => {
                let stable = format!("/dev/tapestead/changer-{serial}");
                let path = if std::path::Path::new(&stable).exists() { &stable } else { path };
                vec!["# For a drive daemon's configuration, after its other keys:".into(), format!("changer = {}", quoted(path))]
            }
            None if drives.is_empty() => continue,
            None => vec!["# No changer here names these. For one that is in a changer, add its element address.".into()],
        };
        for drive in drives {
            lines.extend([
                String::new(),
                "[[drive]]".into(),
                format!("serial = {}", quoted(&drive.serial)),
            ]);
            lines.extend(drive.address.map(|address| format!("address = {address}")));
        }
        [String::new()].iter().chain(&lines).try_for_each(|line| output.line(line))?;
    }
    Ok(())
}

fn show(status: &DeviceStatus, output: Output) -> Result<()> {
    let DeviceInfo { path, kind, model, serial, .. } = &status.device;
    output.result(status, format_args!("{path}: {} {model}, serial {serial}", or_dash(*kind)))?;
    for element in &status.elements {
        output.line(format_args!(
            "  {:<9} {:>5}  {}",
            element.kind,
            element.address,
            holds(element)
        ))?;
    }
    if *kind == Some("drive") {
        output.line(format_args!(
            "  {}{}",
            if status.has_tape { "a tape is in" } else { "no tape" },
            if status.reserved { "; reserved by a host" } else { "" }
        ))?;
        show_drive(&status.features, &status.statistics, output)?;
    }
    Ok(())
}

fn show_drive(features: &Features, statistics: &MountStatistics, output: Output) -> Result<()> {
    let room = statistics
        .remaining_bytes
        .zip(statistics.capacity_bytes)
        .map(|(left, all)| format!("{} of {}", show_size(left), show_size(all)));
    let facts = [
        ("room", room.unwrap_or_default()),
        ("alerts", joined(&statistics.alerts)),
        ("has", joined(&features.present)),
        ("lacks", joined(&features.absent)),
    ];
    facts
        .iter()
        .filter(|(_, text)| !text.is_empty())
        .try_for_each(|(what, text)| output.line(format_args!("  {what}: {text}")))
}

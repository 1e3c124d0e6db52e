//! `up`, `demo` and the conventions of the command line.

use std::fs;
use std::io::Read;

use nix::sys::signal::Signal;

use crate::archive::{Archive, expect, is_alive, until};
use crate::trees;

#[test]
fn the_demo_passes_and_leaves_nothing_behind() {
    let place = Archive::unstarted();
    trees::awkward(&place.path("in"));
    fs::create_dir(place.path("tmp")).unwrap();
    for arguments in [&["demo"][..], &["demo", "in"]] {
        // This returns only when every process that shares the demo's standard error has ended.
        let (story, errors) =
            expect(0, place.command(arguments).env("TMPDIR", place.path("tmp")).output().unwrap());
        assert!(story.contains("recalled from tape") && story.lines().count() < 24, "{story}");
        assert!(story.contains("1 found damaged") && story.contains("made again"), "{story}");
        assert!(
            errors.ends_with("at disk2 is damaged or missing\n") && errors.lines().count() == 1,
            "{errors}"
        );
        assert_eq!(fs::read_dir(place.path("tmp")).unwrap().count(), 0);
    }
}

#[test]
fn an_archive_reopens_as_it_was_however_up_ended() {
    let mut archive = Archive::new(&["--disks", "3", "--tapes", "2"]);
    trees::many(&archive.path("in"), 10, 100);
    archive.ok("put in lab:set");
    archive.move_to_tape("lab:set");
    assert!(archive.fails(1, "up archive").contains("in use by another Tapestead process"));
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let daemons = archive.daemons();
        assert_eq!(daemons.len(), 6);
        assert_eq!(archive.signal(signal), (signal == Signal::SIGINT).then_some(0));
        until("its children have ended", || !daemons.iter().any(|&(_, pid)| is_alive(pid)));
        assert!(archive.fails(2, "up archive --disks 2").contains("has a site disk3"));
        archive.start(&[]);
    }
    assert_eq!(
        archive.fields("tape ls", &["pool", "state", "files"]),
        ["default active 10", "default active 0"]
    );
    archive.ok("get lab:set out");
    trees::assert_same(&archive.path("in"), &archive.path("out"));
}

#[test]
fn wrong_usage_and_configuration_exit_with_2() {
    let archive = Archive::new(&[]);
    let good = fs::read_to_string(archive.path("archive/client.toml")).unwrap();
    for (config, reason) in [
        (good.replace("token = \"", "token = \"x"), "does not know that token"),
        (good.replace("\nurl", "\nulr"), "unknown field `ulr`"),
        (good.replace("format = 1", "format = 2"), "use a newer Tapestead"),
    ] {
        fs::write(archive.path("other.toml"), config).unwrap();
        assert!(archive.fails(2, "status --config other.toml").contains(reason), "{reason}");
    }
    for line in [
        "status --config missing.toml",
        "agent",
        "wait --timeout soon",
        "up x --tape-size 1kB",
        "rule add a:b --copies 0 --sites *",
    ] {
        archive.fails(2, line);
    }
    assert!(
        archive
            .fails(1, "up other --listen 127.0.0.1:0 --changer /dev/null")
            .contains("not a SCSI generic device")
    );
}

#[test]
fn a_closed_pipe_ends_a_listing_quietly() {
    let archive = Archive::new(&[]);
    trees::many(&archive.path("in"), 1100, 0);
    archive.ok("put in lab:set");
    let mut ls = archive.background("ls lab:set --json");
    ls.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    assert_eq!(expect(0, ls.wait_with_output().unwrap()).1, "");
}

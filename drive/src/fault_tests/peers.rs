//! A coordinator and an agent that hand out what they are given, and keep what they are told.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, Cursor, Read, Write};
use std::sync::{Arc, Mutex};

use tapestead_common::link::{Agents, Coordinator, LinkError, Upload};
use tapestead_common::stream::{Receiver, Sender};
use tapestead_common::wire::*;
use tapestead_common::{CopyId, Digest, MoveId, Time};

#[derive(Default)]
pub(super) struct Exchange {
    pub order: Option<MountOrder>,
    pub claims: VecDeque<MountClaim>,
    /// How many claims were left as each report came.
    pub left_at_reports: Vec<usize>,
    pub sources: BTreeMap<CopyId, Vec<u8>>,
    /// A stream that is to have one of these sends nothing.
    pub stalled: Vec<CopyId>,
    pub rotten: Vec<CopyId>,
    pub reports: Vec<MountReport>,
    /// In the order of their arrival.
    pub delivered: Vec<(CopyId, Vec<u8>)>,
    pub end: Option<MountEnd>,
}

#[derive(Clone, Default)]
pub(super) struct Peers(pub Arc<Mutex<Exchange>>);

fn not_asked<T>() -> Result<T, LinkError> {
    Err(Problem::new(ProblemCode::Invalid, "a station does not ask this").into())
}

impl Coordinator for Peers {
    fn hello(&self, _: &Hello) -> Result<Welcome, LinkError> {
        Ok(Welcome {
            session: 1.into(),
            now: Time::UNIX_EPOCH,
            ticket_keys: vec![],
            bandwidth: [].into(),
        })
    }
    fn mount(&self, _: &MountRequest) -> Result<Option<MountOrder>, LinkError> {
        Ok(self.0.lock().unwrap().order.take())
    }
    fn mount_claim(&self, _: &MountClaimRequest) -> Result<Option<MountClaim>, LinkError> {
        Ok(self.0.lock().unwrap().claims.pop_front())
    }
    fn mount_report(&self, report: &MountReport) -> Result<(), LinkError> {
        let exchange = &mut *self.0.lock().unwrap();
        exchange.left_at_reports.push(exchange.claims.len());
        exchange.reports.push(report.clone());
        Ok(())
    }
    fn mount_end(&self, end: &MountEnd) -> Result<(), LinkError> {
        self.0.lock().unwrap().end = Some(end.clone());
        Ok(())
    }
    fn archive(&self) -> Result<ArchiveInfo, LinkError> {
        not_asked()
    }
    fn heartbeat(&self, _: &Heartbeat) -> Result<Pulse, LinkError> {
        not_asked()
    }
    fn claim(&self, _: &ClaimRequest) -> Result<Option<Claim>, LinkError> {
        not_asked()
    }
    fn report(&self, _: &Report) -> Result<ReportReceipt, LinkError> {
        not_asked()
    }
    fn tape_contents(&self, _: &TapeContents) -> Result<(), LinkError> {
        not_asked()
    }
    fn request_move(&self, _: &MoveRequest) -> Result<MoveId, LinkError> {
        not_asked()
    }
    fn move_outcome(&self, _: &OutcomeRequest) -> Result<Option<MoveOutcome>, LinkError> {
        not_asked()
    }
    fn next_move(&self, _: &RobotRequest) -> Result<Option<MoveOrder>, LinkError> {
        not_asked()
    }
}

impl Agents for Peers {
    fn read(&self, _: &Access, files: Vec<Tail>) -> Result<Box<dyn Read + Send>, LinkError> {
        let (mut sender, exchange) = (Sender::new(Vec::new()), self.0.lock().unwrap());
        if files.iter().any(|it| exchange.stalled.contains(&it.copy)) {
            return Ok(Box::new(Silence(self.clone())));
        }
        for Tail { copy, .. } in files {
            let mut bytes = exchange.sources[&copy].clone();
            let digest = Digest::of(&bytes);
            bytes
                .last_mut()
                .filter(|_| exchange.rotten.contains(&copy))
                .into_iter()
                .for_each(|byte| *byte ^= 1);
            sender
                .begin(copy, 0)
                .and_then(|()| sender.data(&bytes))
                .and_then(|()| sender.end(digest))
                .unwrap();
        }
        Ok(Box::new(Cursor::new(sender.into_inner())))
    }

    fn partials(&self, _: &Access) -> Result<Vec<Tail>, LinkError> {
        Ok(Vec::new())
    }

    fn open_upload(&self, _: &Access) -> Box<dyn Upload> {
        Box::new(Delivery(self.clone(), Vec::new()))
    }
}

/// It ends when nothing is stalled any more.
struct Silence(Peers);

impl Read for Silence {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        while !self.0.0.lock().unwrap().stalled.is_empty() {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        Ok(0)
    }
}

struct Delivery(Peers, Vec<u8>);

impl Write for Delivery {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Upload for Delivery {
    fn finish(self: Box<Self>) -> Result<UploadReceipt, LinkError> {
        let (mut stream, mut exchange, mut receipt) =
            (Receiver::new(&self.1[..]), self.0.0.lock().unwrap(), UploadReceipt::default());
        stream.ticket().unwrap();
        while let Some((copy, _)) = stream.next_file().unwrap() {
            let mut bytes = Vec::new();
            match stream
                .data_into(exchange.sources[&copy].len() as u64, |piece| bytes.write_all(piece))
            {
                Ok(_) => exchange.delivered.push((copy, bytes)),
                Err(error) => receipt.failed.push(Failure {
                    copy,
                    fault: Fault::Failed,
                    reason: error.to_string(),
                }),
            }
        }
        Ok(receipt)
    }
}

//! One connection to a cache (RFC 8210 §7-8). The caller has the socket and the clock.

use std::sync::Arc;

use super::pdu::{self, Fault, HEADER_LEN, Layout, Pdu, Timers, code};
use super::transfer::{self, Held, Transfer};
use crate::Records;

pub const NEWEST_VERSION: u8 = 2;

/// What the caller is to do.
pub enum Step {
    Send(Vec<u8>),
    /// All that the cache has. The refresh and expire timers start now.
    Synced {
        records: Arc<Records>,
        serial: u32,
        timers: Timers,
    },
    /// The cache has no data yet. The retry timer starts now.
    NoData,
}

/// Why the connection must end.
#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    /// The cache does not speak our version, and this one can be tried at once.
    Downgrade(u8),
    /// The cache has reported an error.
    Reported(String),
    /// The cache has made one, and is to be sent this Error Report. With `flushes`, its earlier data is void too.
    Faulty { text: String, report: Vec<u8>, flushes: bool },
}

enum Phase {
    Idle,
    Asked,
    Receiving { session: u16, transfer: Transfer },
}

struct Synced {
    session: u16,
    serial: u32,
    held: Held,
}

pub struct Client {
    version: u8,
    is_negotiated: bool,
    layout: Option<Layout>,
    phase: Phase,
    synced: Option<Synced>,
    /// The serial of the latest Serial Notify, until we have asked for it.
    notified: Option<u32>,
    unread: Vec<u8>,
    read: usize,
}

impl Client {
    /// Each connection begins with a Reset Query, so none depends on what another has left.
    pub fn new(version: u8) -> Self {
        Self {
            version,
            is_negotiated: false,
            layout: None,
            phase: Phase::Idle,
            synced: None,
            notified: None,
            unread: Vec::new(),
            read: 0,
        }
    }

    /// Once the cache has answered.
    pub fn version(&self) -> Option<u8> {
        self.is_negotiated.then_some(self.version)
    }

    /// Whether a query has yet to be answered in full.
    pub fn is_waiting(&self) -> bool {
        !matches!(self.phase, Phase::Idle)
    }

    /// The PDU that asks for whatever we lack.
    pub fn query(&mut self) -> Vec<u8> {
        self.phase = Phase::Asked;
        self.notified = None;
        match &self.synced {
            Some(Synced { session, serial, .. }) => {
                pdu::write(self.version, pdu::SERIAL_QUERY, *session, &serial.to_be_bytes())
            }
            None => pdu::write(self.version, pdu::RESET_QUERY, 0, &[]),
        }
    }

    /// Takes bytes from the cache, for [`Self::step`] to read.
    pub fn receive(&mut self, bytes: &[u8]) {
        self.unread.drain(..std::mem::take(&mut self.read));
        self.unread.extend_from_slice(bytes);
    }

    /// `None` once more bytes are needed.
    pub fn step(&mut self) -> Result<Option<Step>, Failure> {
        loop {
            let serial = self.synced.as_ref().map(|synced| synced.serial);
            if !self.is_waiting() && self.notified.take().is_some_and(|notified| Some(notified) != serial) {
                return Ok(Some(Step::Send(self.query())));
            }
            let unread = std::mem::take(&mut self.unread);
            let before = self.read;
            let step = self.read_pdu(&unread[before..]);
            self.unread = unread;
            if self.read == before || !matches!(step, Ok(None)) {
                return step;
            }
        }
    }

    fn faulty(&self, fault: &Fault, pdu: &[u8]) -> Failure {
        Failure::Faulty { text: fault.text.clone(), report: fault.report(self.version, pdu), flushes: false }
    }

    fn read_pdu(&mut self, bytes: &[u8]) -> Result<Option<Step>, Failure> {
        let Some(&header @ [version, kind, ..]) = bytes.first_chunk::<HEADER_LEN>() else { return Ok(None) };
        let is_ignored = kind == pdu::SERIAL_NOTIFY && !self.is_negotiated;
        let is_error = kind == pdu::ERROR_REPORT;
        let length = pdu::length(header);
        let refuse = |fault: &Fault| {
            let stated = u32::from_be_bytes([header[4], header[5], header[6], header[7]]) as usize;
            self.faulty(fault, bytes.get(..stated.max(HEADER_LEN)).unwrap_or(&header))
        };
        if !is_ignored && !is_error && (version > self.version || (self.is_negotiated && version != self.version)) {
            let code = if self.is_negotiated { code::UNEXPECTED_VERSION } else { code::UNSUPPORTED_VERSION };
            return Err(refuse(&Fault::new(code, format!("a PDU has version {version}, and not {}", self.version))));
        }
        let length = length.map_err(|fault| {
            if is_error {
                Failure::Reported(format!("an error that cannot be read, as {}", fault.text))
            } else {
                refuse(&fault)
            }
        })?;
        let Some(bytes) = bytes.get(..length) else { return Ok(None) };
        self.read += length;
        if is_ignored {
            return Ok(None);
        }
        match Pdu::read(bytes, self.layout).map_err(|fault| self.faulty(&fault, bytes))? {
            Pdu::ErrorReport { code, text } if code != code::NO_DATA => Err(self.reported(version, code, &text)),
            pdu => {
                self.version = self.version.min(version);
                self.is_negotiated = true;
                self.check_session(&pdu, bytes)?;
                self.follow(pdu, bytes)
            }
        }
    }

    fn reported(&self, version: u8, code: u16, text: &str) -> Failure {
        match self.version.checked_sub(1) {
            Some(older) if !self.is_negotiated && (code == code::UNSUPPORTED_VERSION || version < self.version) => {
                Failure::Downgrade(older.min(version))
            }
            _ if text.is_empty() => Failure::Reported(format!("error {code}")),
            _ => Failure::Reported(format!("error {code}, \"{text}\"")),
        }
    }

    /// Another session id voids all that the cache has said (RFC 8210 §5.1).
    fn check_session(&self, pdu: &Pdu, bytes: &[u8]) -> Result<(), Failure> {
        let known = match &self.phase {
            Phase::Receiving { session, .. } => Some(*session),
            _ => self.synced.as_ref().map(|synced| synced.session),
        };
        match *pdu {
            Pdu::SerialNotify { session, .. } | Pdu::CacheResponse { session } | Pdu::EndOfData { session, .. }
                if known.is_some_and(|known| known != session) =>
            {
                let fault = Fault::corrupt("the session id has changed");
                Err(Failure::Faulty { report: fault.report(self.version, bytes), text: fault.text, flushes: true })
            }
            _ => Ok(()),
        }
    }

    fn follow(&mut self, pdu: Pdu, bytes: &[u8]) -> Result<Option<Step>, Failure> {
        let outcome = match (pdu, &mut self.phase) {
            (Pdu::Prefix { vrp, is_announced }, Phase::Receiving { transfer, .. }) => transfer.vrp(vrp, is_announced),
            (Pdu::Aspa(aspa), Phase::Receiving { transfer, .. }) => {
                self.layout = Some(aspa.layout);
                transfer.aspa(aspa)
            }
            (Pdu::RouterKey, Phase::Receiving { .. }) => Ok(()),
            (Pdu::SerialNotify { serial, .. }, _) => {
                self.notified = Some(serial);
                Ok(())
            }
            (Pdu::CacheResponse { session }, Phase::Asked) => {
                let transfer = Transfer::new(self.synced.as_ref().map(|synced| synced.held.clone()));
                self.phase = Phase::Receiving { session, transfer };
                Ok(())
            }
            (Pdu::CacheReset, Phase::Asked) if self.synced.is_some() => {
                self.synced = None;
                return Ok(Some(Step::Send(self.query())));
            }
            (Pdu::ErrorReport { .. }, _) => {
                self.phase = Phase::Idle;
                self.synced = None;
                return Ok(Some(Step::NoData));
            }
            (Pdu::EndOfData { session, serial, timers }, Phase::Receiving { .. }) => {
                return self.finish(session, serial, timers);
            }
            _ => Err(Fault::corrupt(format!("a PDU of type {} came out of turn", bytes[1]))),
        };
        outcome.map(|()| None).map_err(|fault| self.faulty(&fault, bytes))
    }

    fn finish(&mut self, session: u16, serial: u32, timers: Timers) -> Result<Option<Step>, Failure> {
        let Phase::Receiving { transfer, .. } = std::mem::replace(&mut self.phase, Phase::Idle) else {
            return Ok(None);
        };
        let held = transfer
            .finish()
            .map_err(|vrp| self.faulty(&transfer::duplicate(vrp), &pdu::announcement(self.version, vrp)))?;
        let records = Arc::clone(&held.records);
        self.synced = Some(Synced { session, serial, held });
        Ok(Some(Step::Synced { records, serial, timers }))
    }
}

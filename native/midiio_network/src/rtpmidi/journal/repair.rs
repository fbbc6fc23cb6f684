//! Makes the messages that bring a receiver's state into line with a journal.
//!
//! Only differences are repaired, so nothing that did arrive is played a second time.

use midiio_core::raw_message::ShortMessage;
use midiio_core::sounding::MAX_NOTE_OFFS;
use midiio_core::status::{self, controller as cc};

use super::parameters::{ParameterNumber, is_data_controller};
use super::read::{ChannelJournal, Journal, ParameterChapter, ParameterSelection};
use super::state::{
    Bank, ChannelState, DEFAULT_RELEASE_VELOCITY, KeyState, Program, StreamState, ends_all_notes,
};

/// The pedals that keep notes sounding, and the lowest value at which a pedal is down.
const PEDALS: [u8; 3] = [cc::SUSTAIN, cc::SOSTENUTO, cc::HOLD_2];
const PEDAL_DOWN: u8 = 64;

pub struct Repairs {
    pub messages: Vec<ShortMessage>,
    /// This is `false` if the journal shows that more was lost than the messages restore.
    pub may_be_exact: bool,
}

/// Makes the repairs, and records them in `state`.
///
/// `is_covered` says whether the journal describes all of the lost packets. If it doesn't, a
/// note-off may be missing, so all notes and pedals end that the journal doesn't confirm.
pub fn repair(state: &mut StreamState, journal: Option<&Journal>, is_covered: bool) -> Repairs {
    let mut repairs = Repairs {
        messages: Vec::new(),
        may_be_exact: is_covered && journal.is_some_and(|journal| !journal.has_system_journal),
    };
    let channel_journals = journal.map(|journal| journal.channels).unwrap_or_default();
    for ((channel, state), contents) in (0..).zip(&mut state.channels).zip(channel_journals) {
        if state.is_none() && contents.is_none() {
            continue;
        }
        let parsed = contents.map(ChannelJournal::parse);
        let is_damaged = matches!(parsed, Some(None));
        repairs.may_be_exact &= !is_damaged;
        let mut repairer = ChannelRepairer {
            channel,
            state: state.get_or_insert_default(),
            journal: &parsed.flatten().unwrap_or_default(),
            repairs: &mut repairs,
        };
        if is_damaged || !is_covered {
            repairer.release_unconfirmed();
        }
        repairer.apply_journal();
    }
    repairs
}

/// Whether sending the controller `later` undoes the effect of the controller `earlier`.
const fn overrides(later: u8, earlier: u8) -> bool {
    match later {
        cc::RESET_CONTROLLERS => earlier < cc::ALL_SOUND_OFF,
        // The MSB of a pair clears its LSB.
        cc::MODULATION..cc::LSB_OFFSET => earlier == later + cc::LSB_OFFSET,
        cc::OMNI_OFF => earlier == cc::OMNI_ON,
        cc::OMNI_ON => earlier == cc::OMNI_OFF,
        cc::MONO_MODE => earlier == cc::POLY_MODE,
        cc::POLY_MODE => earlier == cc::MONO_MODE,
        _ => false,
    }
}

fn has_key<V>(entries: &[(u8, V)], key: u8) -> bool {
    entries.iter().any(|(other, _)| *other == key)
}

struct ChannelRepairer<'a> {
    channel: u8,
    state: &'a mut ChannelState,
    journal: &'a ChannelJournal,
    repairs: &'a mut Repairs,
}

impl ChannelRepairer<'_> {
    fn send(&mut self, status: u8, first: u8, second: u8) {
        if let Some(short) = ShortMessage::from_padded([status | self.channel, first, second]) {
            self.state.record(short, 0);
            self.repairs.messages.push(short);
        }
    }

    fn send_controller(&mut self, controller: u8, value: u8) {
        self.send(status::CONTROL_CHANGE, controller, value);
    }

    fn release_unconfirmed(&mut self) {
        for key in self.unconfirmed_keys() {
            self.lower_count(key, 0, DEFAULT_RELEASE_VELOCITY);
        }
        for pedal in PEDALS {
            let is_down = self.state.controllers.get(pedal).is_some_and(|it| it >= PEDAL_DOWN);
            if is_down && !has_key(&self.journal.controllers, pedal) {
                self.send_controller(pedal, 0);
            }
        }
    }

    /// The keys that are on, and that the journal doesn't mention.
    fn unconfirmed_keys(&self) -> Vec<u8> {
        let sounding = self.state.keys.all().iter().filter(|log| log.value.count > 0);
        sounding.map(|log| log.key).filter(|&key| !has_key(&self.journal.keys, key)).collect()
    }

    /// The note-offs come first, so that a pedal which went down after them doesn't hold their
    /// notes. The note-ons come late, so that they sound with the right program and controllers.
    fn apply_journal(&mut self) {
        let journal = self.journal;
        for &(key, wanted) in journal.keys.iter().filter(|(_, wanted)| !wanted.is_on) {
            self.restore_note_off(key, wanted);
        }
        if let Some(program) = journal.program {
            self.restore_program(program);
        }
        self.restore_controllers();
        if let Some(parameters) = &journal.parameters {
            self.restore_parameters(parameters);
        }
        if let Some(bend @ [first, second]) = journal.bend
            && self.state.bend.map(|log| log.value) != Some(bend)
        {
            self.send(status::PITCH_BEND, first, second);
        }
        for &(key, wanted) in journal.keys.iter().filter(|(_, wanted)| wanted.is_on) {
            self.restore_note_on(key, wanted);
        }
        if let Some(pressure) = journal.pressure
            && self.state.pressure.map(|log| log.value) != Some(pressure)
        {
            self.send(status::CHANNEL_PRESSURE, pressure, 0);
        }
        for &(key, pressure) in &journal.key_pressures {
            if self.state.key_pressures.get(key).map(|known| known.value) != Some(pressure) {
                self.send(status::POLY_PRESSURE, key, pressure);
            }
        }
    }

    fn restore_note_off(&mut self, key: u8, wanted: KeyState) {
        match self.state.keys.get(key) {
            // A key that is on gets at least one note-off, whatever the counts say.
            Some(known) if known.is_on => {
                self.lower_count(key, wanted.count.min(known.count - 1), wanted.velocity);
            }
            Some(_) => self.lower_count(key, wanted.count, wanted.velocity),
            // The whole note was lost, and it is too late to play it.
            None => self.repairs.may_be_exact = false,
        }
    }

    fn restore_note_on(&mut self, key: u8, wanted: KeyState) {
        let known = self.state.keys.get(key).unwrap_or_default();
        if !known.is_on || known.velocity != wanted.velocity || known.count > wanted.count {
            self.lower_count(key, wanted.count - 1, DEFAULT_RELEASE_VELOCITY);
            self.send(status::NOTE_ON, key, wanted.velocity);
        }
    }

    /// Sends note-offs until the key is on only `count` times, but at most [`MAX_NOTE_OFFS`].
    fn lower_count(&mut self, key: u8, count: u8, velocity: u8) {
        let excess = self.state.keys.get(key).unwrap_or_default().count.saturating_sub(count);
        for _ in 0..excess.min(MAX_NOTE_OFFS) {
            self.send(status::NOTE_OFF, key, velocity);
        }
        if excess > MAX_NOTE_OFFS {
            // This is a sender that never ends its notes, such as a drum trigger.
            self.state.keys.set(key, KeyState { is_on: false, velocity, count }, 0);
        }
    }

    fn restore_program(&mut self, wanted: Program) {
        let numbers = |program: Program| (program.number, program.bank.map(|it| (it.msb, it.lsb)));
        let known = self.state.program.map(|log| log.value);
        let is_same = |known: Program| match wanted.bank {
            Some(_) => numbers(known) == numbers(wanted),
            None => known.number == wanted.number,
        };
        // Two banks that differ only in the LSB can look the same in chapter P.
        let lsb = self.bank_lsb(wanted.bank);
        let was_lsb_lost = lsb != self.state.controllers.get(cc::BANK_LSB)
            && lsb.is_some_and(|lsb| self.journal.controllers.contains(&(cc::BANK_LSB, lsb)));
        if known.is_some_and(is_same) && !was_lsb_lost {
            return;
        }
        let bank = [(cc::BANK_MSB, wanted.bank.map(|bank| bank.msb)), (cc::BANK_LSB, lsb)];
        for (controller, value) in bank {
            if let Some(value) = value
                && self.state.controllers.get(controller) != Some(value)
            {
                self.send_controller(controller, value);
            }
        }
        self.send(status::PROGRAM_CHANGE, wanted.number, 0);
        if let Some(log) = &mut self.state.program {
            log.value = wanted;
        }
    }

    /// The LSB of a program's bank. A 0 in chapter P may also mean that no LSB followed the MSB, so
    /// it is believed only if chapter C lists the LSB after the MSB. Otherwise chapter C's counts.
    fn bank_lsb(&self, bank: Option<Bank>) -> Option<u8> {
        let logs = &self.journal.controllers;
        let position = |wanted| logs.iter().position(|(controller, _)| *controller == wanted);
        match bank {
            Some(Bank { lsb: lsb @ 1.., .. }) => Some(lsb),
            Some(_) if position(cc::BANK_LSB) > position(cc::BANK_MSB) => Some(0),
            _ => logs.get(position(cc::BANK_LSB)?).map(|(_, value)| *value),
        }
    }

    fn restore_controllers(&mut self) {
        let mut rest = self.journal.controllers.as_slice();
        // A sender with no chapter M lists the selection of a parameter here.
        let mut has_selected = false;
        while let Some((&(controller, value), later)) = rest.split_first() {
            has_selected |= matches!(controller, cc::NRPN_LSB..=cc::RPN_MSB);
            if self.state.controllers.get(controller) != Some(value)
                || self.was_repeated(controller, later)
            {
                if is_data_controller(controller) && !has_selected {
                    // It is in this chapter because no parameter was selected.
                    self.deselect_parameter();
                }
                self.send_controller(controller, value);
            }
            rest = later;
        }
    }

    /// Whether a controller that has the right value must nevertheless have been sent again, in a
    /// packet that was lost. `later` is what the journal lists after it.
    fn was_repeated(&self, controller: u8, later: &[(u8, u8)]) -> bool {
        let (state, journal) = (&*self.state, self.journal);
        let received = state.controllers.all().iter().map(|log| log.key);
        let mut received_since = received.skip_while(|&other| other != controller).skip(1);
        // The sender has these two in the opposite order to ours.
        let is_reordered = received_since.any(|other| {
            (overrides(other, controller) || overrides(controller, other)) && !has_key(later, other)
        });
        // We hold something that this controller has cleared at the sender.
        let has_leftover = if controller == cc::RESET_CONTROLLERS {
            let mut pressed_keys = state.key_pressures.all().iter().map(|log| log.key);
            (state.bend.is_some() && journal.bend.is_none())
                || (state.pressure.is_some() && journal.pressure.is_none())
                || (!state.parameters.current.is_null() && journal.parameters.is_none())
                || pressed_keys.any(|key| !has_key(&journal.key_pressures, key))
        } else {
            ends_all_notes(controller) && !self.unconfirmed_keys().is_empty()
        };
        is_reordered || has_leftover
    }

    fn restore_parameters(&mut self, chapter: &ParameterChapter) {
        for &(number, msb, lsb) in &chapter.values {
            let known = self.state.parameters.values.get(number).unwrap_or_default();
            let [known_msb, known_lsb] = [known.msb, known.lsb].map(|it| Some(it?.value));
            // An MSB clears the LSB, so one that we have and the sender lacks means a lost MSB.
            let needs_msb = msb != known_msb || (lsb.is_none() && known_lsb.is_some());
            let msb = msb.filter(|_| needs_msb);
            let lsb = lsb.filter(|_| msb.is_some() || lsb != known_lsb);
            for (controller, value) in [(cc::DATA_MSB, msb), (cc::DATA_LSB, lsb)] {
                if let Some(value) = value {
                    self.select_parameter(number);
                    self.send_controller(controller, value);
                }
            }
        }
        match (&chapter.selection, chapter.values.last()) {
            (ParameterSelection::None, _) => self.deselect_parameter(),
            (ParameterSelection::LastLog, Some(&(number, ..))) => self.select_parameter(number),
            (ParameterSelection::LastLog, None) => {}
            (&ParameterSelection::PendingMsb { is_registered, msb }, _) => {
                // Some senders give the LSB first. It has then made the last log of this kind.
                let mut numbers = chapter.values.iter().map(|(number, ..)| *number);
                match numbers.rfind(|number| number.is_registered == is_registered) {
                    Some(number) => self.select_parameter(ParameterNumber { msb, ..number }),
                    None => self.select_msb(is_registered, msb),
                }
            }
        }
    }

    fn select_parameter(&mut self, number: ParameterNumber) {
        if self.state.parameters.current != number {
            self.select_msb(number.is_registered, number.msb);
            let controller = if number.is_registered { cc::RPN_LSB } else { cc::NRPN_LSB };
            self.send_controller(controller, number.lsb);
        }
    }

    fn select_msb(&mut self, is_registered: bool, msb: u8) {
        let current = self.state.parameters.current;
        let is_sent = (current.is_registered, current.msb) == (is_registered, msb);
        if !(is_sent && self.state.parameters.is_msb_pending) {
            self.send_controller(if is_registered { cc::RPN_MSB } else { cc::NRPN_MSB }, msb);
        }
    }

    fn deselect_parameter(&mut self) {
        let current = self.state.parameters.current;
        if !current.is_null() {
            self.select_parameter(ParameterNumber::null(current.is_registered));
        }
    }
}

//! No reply makes a decoder panic, or yield more than the reply could hold.

use proptest::prelude::*;

use super::bytes::Fields;
use super::*;
use crate::format::label::Beginning;

/// Small numbers and telling bytes are common, so that lengths often make sense and parsing goes deep.
fn reply() -> impl Strategy<Value = Vec<u8>> {
    let telling = prop::sample::select(&[0x17, 0x2E, 0x50, 0x70, 0x72, 0x80, 0xC0, 0xF1, 0xFF][..]);
    let byte =
        prop_oneof![6 => Just(0), 3 => 1..=4_u8, 3 => 0..=64_u8, 2 => telling, 1 => any::<u8>()];
    prop::collection::vec(byte, 0..200)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, ..crate::seeded() })]

    #[test]
    fn every_decoder_takes_every_prefix_of_any_reply(whole in reply(), step in 1..12_usize) {
        for reply in (0..=whole.len()).rev().step_by(step).map(|length| &whole[..length]) {
            let most = |bytes_each: usize| reply.len() / bytes_each;
            prop_assert!(Sense::decode(reply).is_none_or(|sense| !sense.to_string().is_empty()));
            prop_assert!(inquiry::decode(reply, reply).is_none_or(|it| it.serial.len() <= reply.len() && it.generation() <= Some(10)));
            prop_assert!(position::Reported::decode(reply).block.is_none() || reply.len() >= 16);
            for (form, page) in [(mode::Form::Six, (0x10, 0)), (mode::Form::Ten, (0x10, 1))] {
                let mode = mode::Mode::decode(form, reply, page).map(mode::Mode::streaming);
                prop_assert!(mode.is_none_or(|it| it.descriptor.len() <= reply.len() && !it.encode().is_empty()));
            }
            for kind in elements::KINDS {
                prop_assert!(elements::decode(kind, reply).len() <= most(elements::BASE_BYTES));
                prop_assert!(elements::range(kind, reply).is_none() || reply.len() >= 6);
            }
            let attributes = attributes::Attributes::decode(reply);
            let page = logs::LogPage::decode(reply.first().map_or(0, |code| code & 0x3F), reply).unwrap_or_default();
            prop_assert!(attributes.0.len() <= most(5) && page.alerts().count() <= most(5));
            prop_assert!(page.error_counts().is_none() || reply.len() >= 14);
            for space in [attributes.space(), page.volume_space(), page.tape_space()].into_iter().flatten() {
                prop_assert!(space.remaining_bytes <= space.capacity_bytes);
            }
            prop_assert!(limits::decode_timeouts(reply).len() <= most(limits::ENTRY_BYTES));
            prop_assert!(reservation::decode_holder(reply).is_none() || reply.len() >= 16);
            prop_assert!(encryption::decode_algorithm(reply).is_none() || reply.len() >= 44);
            prop_assert!(access_order::decode_order(reply, 1).is_none_or(|order| order == [0]));
            prop_assert!(access_order::decode_wrap_ends(reply).len() <= most(access_order::WRAP_BYTES));
            prop_assert!(!matches!(Beginning::decode(reply.part(0, 80), Some(reply)), Beginning::Ours(_)));
        }
    }
}

//! Charges as bytes: records of length, checksum and charge. A journal file is a header and then
//! records, and the store's staged batches are records alone.
//!
//! Within its record, a charge can be followed by its items, as JSON, and then by a zero byte and its
//! pricing. Readers that know nothing of them ignore those bytes.

use std::io;

use crate::domain::Charge;

/// Names the format and its version.
pub const HEADER: &[u8; 8] = b"TOLLJNL1";
const FRAME_BYTES: usize = 8;
/// Far above any real record, so that a torn length cannot ask for the whole disk.
pub const RECORD_BYTES_MAX: usize = 256 * 1024;

pub fn encode(charge: &Charge<'_>, buffer: &mut Vec<u8>) -> io::Result<()> {
    let start = buffer.len();
    buffer.extend([0; FRAME_BYTES]);
    let mut written = postcard::to_io(charge, &mut *buffer).map(drop);
    let items = charge.purchase.metered.as_ref().and_then(|metered| metered.items.as_deref());
    buffer.extend(items.unwrap_or_default().as_bytes());
    if let Some(pricing) = &charge.pricing {
        buffer.push(0);
        written = written.and_then(|()| postcard::to_io(pricing, &mut *buffer).map(drop));
    }
    let payload = &buffer[start + FRAME_BYTES..];
    if written.is_err() || payload.len() + FRAME_BYTES > RECORD_BYTES_MAX {
        buffer.truncate(start);
        return Err(io::Error::other("the charge does not fit in a journal record"));
    }
    let (length, checksum) = (payload.len() as u32, crc32fast::hash(payload));
    buffer[start..start + 4].copy_from_slice(&length.to_le_bytes());
    buffer[start + 4..start + FRAME_BYTES].copy_from_slice(&checksum.to_le_bytes());
    Ok(())
}

/// The whole, intact records at the start of `bytes`, and how many bytes they take.
pub fn decode(bytes: &[u8]) -> (Vec<Charge<'_>>, usize) {
    let mut charges = Vec::new();
    let mut rest = bytes;
    while let Some((charge, after)) = decode_one(rest) {
        charges.push(charge);
        rest = after;
    }
    (charges, bytes.len() - rest.len())
}

/// Every intact record in `bytes`, wherever it is, and how many bytes belong to none.
pub fn salvage(mut bytes: &[u8]) -> (Vec<Charge<'_>>, usize) {
    let (mut charges, mut damaged) = (Vec::new(), 0);
    while let [_, after_first_byte @ ..] = bytes {
        match decode_one(bytes) {
            Some((charge, rest)) => {
                charges.push(charge);
                bytes = rest;
            }
            None => (bytes, damaged) = (after_first_byte, damaged + 1),
        }
    }
    (charges, damaged)
}

/// Whether an intact record follows the broken one at the start of `bytes`. A torn tail has none.
pub fn has_later_record(bytes: &[u8]) -> bool {
    (1..bytes.len()).any(|skip| decode_one(&bytes[skip..]).is_some())
}

fn decode_one(bytes: &[u8]) -> Option<(Charge<'_>, &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (checksum, rest) = rest.split_first_chunk()?;
    let (payload, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    if payload.len() > RECORD_BYTES_MAX || crc32fast::hash(payload) != u32::from_le_bytes(*checksum)
    {
        return None;
    }
    let (mut charge, mut items): (Charge<'_>, _) = postcard::take_from_bytes(payload).ok()?;
    if let Some(end) = items.iter().position(|byte| *byte == 0) {
        charge.pricing = postcard::from_bytes(&items[end + 1..]).ok();
        items = &items[..end];
    }
    if let Some(metered) = charge.purchase.metered.as_mut().filter(|_| !items.is_empty()) {
        metered.items = Some(String::from_utf8_lossy(items).into_owned());
    }
    Some((charge, rest))
}

#[cfg(test)]
mod fuzz {
    use proptest::prelude::*;

    use super::*;
    use crate::base::clock::Timestamp;
    use crate::base::ids::AccountId;
    use crate::domain::{BudgetId, Draw, Metered, Money, Pricing, Purchase};

    fn journal() -> Vec<u8> {
        let (mut bytes, account) = (Vec::new(), AccountId(7));
        for (amount, items) in
            [(1, None), (300, Some(r#"{"image":2}"#.to_owned())), (i64::MAX, None)]
        {
            let metered =
                Metered { model: "m", tokens: Default::default(), estimated: true, items };
            let purchase = Purchase {
                at: Timestamp(amount),
                account,
                key: None,
                api: "api",
                endpoint: "default",
                request_id: "id",
                metered: (amount > 1).then_some(metered),
            };
            let draw = Draw { budget: BudgetId::balance(account), amount, excess: 0, epoch: 0 };
            let pricing = Pricing { units: Some(3), list_price: Money::MAX, ..Pricing::default() };
            let pricing = (amount < i64::MAX).then_some(pricing);
            encode(&Charge { purchase, draws: [draw].into(), pricing }, &mut bytes).unwrap();
        }
        bytes
    }

    proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(1000))]

        #[test]
        fn a_damaged_journal_gives_only_charges_that_were_written(bytes in crate::base::fuzzing::damaged(vec![journal()])) {
            let (whole, (charges, length)) = (journal(), decode(&bytes));
            let written: Vec<_> = decode(&whole).0.iter().map(|it| format!("{it:?}")).collect();
            prop_assert!(written.len() == 3 && written[1].contains("image") && written[1].contains("Some(3)"));
            let mut again = Vec::new();
            for charge in &charges {
                let described = format!("{charge:?}");
                prop_assert!(written.contains(&described));
                encode(charge, &mut again).unwrap();
            }
            prop_assert_eq!(&again, &bytes[..length]);
            prop_assert!(!(whole.starts_with(&bytes) && has_later_record(&bytes[length..])), "a torn tail is no damage");
        }
    }
}

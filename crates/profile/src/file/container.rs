//! The bytes of a profile file: a fixed header, then the gzipped [`Profile`] message.

use std::io::{self, Read, Write};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use prost::{Message, encoding};

use super::Profile;

pub const MAGIC: &[u8; 8] = b"LOCKPROF";
const HEADER_BYTES: usize = 24;
/// The format version that this release writes, and the newest that it reads.
pub const VERSION: u32 = 1;
/// The limit on a profile's size, packed or unpacked.
pub const MAX_PAYLOAD_BYTES: u64 = 1 << 30;
/// The limit on the entries in all its lists together, which bounds the memory to read it.
pub const MAX_ENTRIES: usize = 1 << 25;

/// Each message completes a sentence that starts with the file's name.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is empty")]
    Empty,
    #[error("is not a lockprof profile")]
    Foreign,
    #[error("has format version {0}, and this lockprof reads up to version {VERSION}")]
    Newer(u32),
    #[error("is cut short: it ends after {0} bytes")]
    Cut(usize),
    #[error("is damaged: {0}")]
    Damaged(&'static str),
    #[error("is larger than the limit of {} MiB", MAX_PAYLOAD_BYTES >> 20)]
    TooLarge,
    #[error("has more than the limit of {MAX_ENTRIES} entries")]
    TooManyEntries,
}

pub fn write(profile: &Profile, mut output: impl Write) -> io::Result<()> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::new(3));
    encoder.write_all(&profile.encode_to_vec())?;
    let payload = encoder.finish()?;
    output.write_all(MAGIC)?;
    output.write_all(&VERSION.to_le_bytes())?;
    output.write_all(&crc32fast::hash(&payload).to_le_bytes())?;
    output.write_all(&(payload.len() as u64).to_le_bytes())?;
    output.write_all(&payload)?;
    output.flush()
}

/// Reads a profile that passes [`Profile::check`].
pub fn read(mut input: impl Read) -> Result<Profile, ReadError> {
    let header = read_up_to(&mut input, HEADER_BYTES as u64)?;
    if header.is_empty() {
        return Err(ReadError::Empty);
    }
    if !MAGIC.starts_with(&header[..header.len().min(MAGIC.len())]) {
        return Err(ReadError::Foreign);
    }
    if header.len() < HEADER_BYTES {
        return Err(ReadError::Cut(header.len()));
    }
    let number = |bytes: &[u8]| bytes.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte));
    let (version, checksum, length) =
        (number(&header[8..12]) as u32, number(&header[12..16]) as u32, number(&header[16..]));
    match version {
        0 => return Err(ReadError::Damaged("its format version is zero")),
        VERSION => {}
        newer => return Err(ReadError::Newer(newer)),
    }
    if length > MAX_PAYLOAD_BYTES {
        return Err(ReadError::TooLarge);
    }

    let payload = read_up_to(&mut input, length + 1)?;
    if (payload.len() as u64) < length {
        return Err(ReadError::Cut(HEADER_BYTES + payload.len()));
    }
    if payload.len() as u64 > length {
        return Err(ReadError::Damaged("it goes on past the end that its header gives"));
    }
    if crc32fast::hash(&payload) != checksum {
        return Err(ReadError::Damaged("its checksum does not match"));
    }
    let message = unpack(&payload)?;
    let profile =
        Profile::decode(&message[..]).map_err(|_| ReadError::Damaged("it does not decode"))?;
    profile.check().map_err(ReadError::Damaged)?;
    Ok(profile)
}

/// Unpacks entry by entry, so as to stop as soon as a limit is passed.
fn unpack(payload: &[u8]) -> Result<Vec<u8>, ReadError> {
    const STEP: u64 = 1 << 20;
    // gzip ends with the length, modulo 4 GiB.
    if payload
        .last_chunk()
        .is_some_and(|&end| u64::from(u32::from_le_bytes(end)) > MAX_PAYLOAD_BYTES)
    {
        return Err(ReadError::TooLarge);
    }
    let (mut decoder, mut message) = (GzDecoder::new(payload), Vec::new());
    let (mut counted, mut entries) = (0, 0);
    loop {
        let read = decoder.by_ref().take(STEP).read_to_end(&mut message);
        if read.map_err(|_| ReadError::Damaged("it does not unpack"))? == 0 {
            return Ok(message);
        }
        while let Some((bytes, weight)) = first_field(&message[counted..]) {
            (counted, entries) = (counted + bytes, entries + weight);
        }
        if message.len() as u64 > MAX_PAYLOAD_BYTES {
            return Err(ReadError::TooLarge);
        } else if entries > MAX_ENTRIES {
            return Err(ReadError::TooManyEntries);
        }
    }
}

/// The length of the field that `bytes` start with, if it is all there, and how many entries it
/// counts as. Runs and accounts hold lists of their own.
fn first_field(bytes: &[u8]) -> Option<(usize, usize)> {
    const RUNS: u32 = 1;
    const ACCOUNTS: u32 = 9;
    let mut rest = bytes;
    let (tag, wire_type) = encoding::decode_key(&mut rest).ok()?;
    encoding::skip_field(wire_type, tag, &mut rest, encoding::DecodeContext::default()).ok()?;
    let length = bytes.len() - rest.len();
    Some((length, 1 + if matches!(tag, RUNS | ACCOUNTS) { length / 16 } else { 0 }))
}

fn read_up_to(input: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

use lockprof_profile::file::*;

fn example() -> Profile {
    Profile {
        runs: vec![Run { command: vec!["./app".into()], ..Run::default() }],
        functions: vec![Function { name: "main".into(), ..Function::default() }],
        frames: vec![Frame { line: 7, ..Frame::default() }],
        contexts: vec![Context::default(), Context { parent: Some(0), frame: 0 }],
        samples: vec![Sample { context: 1, value: 5_000_000_000, ..Sample::default() }],
        ..Profile::default()
    }
}

fn encode(profile: &Profile) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(profile, &mut bytes).unwrap();
    bytes
}

#[test]
fn a_profile_reads_back_as_written() {
    assert_eq!(read(&encode(&example())[..]).unwrap(), example());
}

#[test]
fn every_cut_is_reported_as_one() {
    let bytes = encode(&example());
    assert!(matches!(read(&bytes[..0]), Err(ReadError::Empty)));
    for length in 1..bytes.len() {
        assert!(matches!(read(&bytes[..length]), Err(ReadError::Cut(at)) if at == length));
    }
}

#[test]
fn every_flipped_bit_is_refused() {
    let bytes = encode(&example());
    for bit in 0..bytes.len() * 8 {
        let mut flipped = bytes.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        assert!(read(&flipped[..]).is_err(), "bit {bit}");
    }
}

#[test]
fn foreign_and_newer_files_are_told_apart() {
    assert!(matches!(read(&b"PERFILE2"[..]), Err(ReadError::Foreign)));
    let mut bytes = encode(&example());
    bytes[8] = VERSION as u8 + 1;
    assert!(matches!(read(&bytes[..]), Err(ReadError::Newer(version)) if version == VERSION + 1));
}

#[test]
fn dangling_references_cycles_and_absurd_totals_are_refused() {
    let faults: [fn(&mut Profile); 6] = [
        |profile| profile.contexts[0].parent = Some(1),
        |profile| profile.frames[0].file = Some(0),
        |profile| profile.functions[0].module = Some(0),
        |profile| profile.samples[0].lock = Some(0),
        |profile| profile.samples[0].value = u64::MAX,
        |profile| profile.accounts.push(Account::default()),
    ];
    for fault in faults {
        let mut profile = example();
        fault(&mut profile);
        assert!(matches!(read(&encode(&profile)[..]), Err(ReadError::Damaged(_))));
    }
}

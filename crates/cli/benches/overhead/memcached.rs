//! memcached from its start to its end, under a fixed load on the loopback interface.

use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Stdio;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::measure::command;
use crate::support::Bench;

const CLIENTS: usize = 4;
/// Pairs of a store and a fetch in each request, so that the server is what takes the time.
const BATCH: usize = 16;

fn client(port: u16, number: usize, requests: usize) -> io::Result<()> {
    let mut socket = TcpStream::connect(("127.0.0.1", port))?;
    let (mut answers, mut line) = (BufReader::new(socket.try_clone()?), String::new());
    for request in 0..requests {
        let pair = |index| {
            let key = (number + request * BATCH + index) % 5000;
            format!("set {key} 0 0 6 noreply\r\n{key:06}\r\nget {key}\r\n")
        };
        socket.write_all((0..BATCH).map(pair).collect::<String>().as_bytes())?;
        for _ in 0..BATCH {
            while line != "END\r\n" {
                line.clear();
                (answers.read_line(&mut line)? > 0)
                    .then_some(())
                    .ok_or(io::ErrorKind::UnexpectedEof)?;
            }
            line.clear();
        }
    }
    Ok(())
}

/// `None` if a time limit has ended it.
pub fn seconds(bench: &Bench, prefix: &[&str], requests: usize) -> Option<f64> {
    let mut server = command(bench, prefix, "memcached -u root -l 127.0.0.1 -p -1 -t 4 -P pid");
    let files = ["ports", "pid"].map(|name| bench.path(name));
    files.iter().for_each(|file| _ = std::fs::remove_file(file));
    server.env("MEMCACHED_PORT_FILENAME", &files[0]).stderr(Stdio::null());
    let start = Instant::now();
    let mut server = server.spawn().expect("memcached is installed");
    let [port, pid] = files.map(|file| {
        loop {
            let text = std::fs::read_to_string(&file).unwrap_or_default();
            let number = text.split_whitespace().find_map(|word| word.parse::<i32>().ok());
            if number.is_some() || server.try_wait().unwrap().is_some() {
                break number;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    });
    let is_served = port.is_some_and(|port| {
        std::thread::scope(|scope| {
            let start = |number| scope.spawn(move || client(port as u16, number, requests));
            let clients: Vec<_> = (0..CLIENTS).map(start).collect();
            clients.into_iter().all(|client| client.join().unwrap().is_ok())
        })
    });
    // A clean stop would wait for threads that sleep for up to a second.
    pid.filter(|_| is_served).map(|pid| kill(Pid::from_raw(pid), Signal::SIGKILL));
    server.wait().unwrap();
    is_served.then(|| start.elapsed().as_secs_f64())
}

//! Debian's memcached on a loopback port that the system chooses, and clients for it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Bench, eventually};

pub struct Memcached {
    server: Child,
    port: u16,
}

impl Memcached {
    /// `prefix` goes before the server's command.
    pub fn start(bench: &Bench, prefix: &[&str]) -> Self {
        let server = ["memcached", "-u", "root", "-l", "127.0.0.1", "-p", "-1", "-t", "4"];
        let (words, ports) = ([prefix, &server].concat(), bench.path("ports"));
        let mut command = bench.command(words[0], &words[1..]);
        let server =
            command.env("MEMCACHED_PORT_FILENAME", &ports).stderr(Stdio::null()).spawn().unwrap();
        eventually(|| ports.exists());
        let port = std::fs::read_to_string(&ports)
            .unwrap()
            .split_whitespace()
            .nth(2)
            .unwrap()
            .parse()
            .unwrap();
        std::fs::remove_file(ports).unwrap();
        Self { server, port }
    }

    pub fn pid(&self) -> u32 {
        self.server.id()
    }

    /// Has eight clients each store and fetch a value `rounds` times, and returns all that the server answered.
    pub fn load(&self, rounds: usize) -> Vec<String> {
        let port = self.port;
        let client = |number| {
            let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
            let mut answers = BufReader::new(socket.try_clone().unwrap()).lines();
            let exchange = |round| {
                let key = format!("{number}-{}", round % 500);
                socket
                    .write_all(format!("set {key} 0 0 6\r\n{round:06}\r\nget {key}\r\n").as_bytes())
                    .unwrap();
                answers.by_ref().take(4).map(Result::unwrap).collect::<String>()
            };
            (0..rounds).map(exchange).collect::<String>()
        };
        std::thread::scope(|scope| {
            let clients: Vec<_> =
                (0..8).map(|number| scope.spawn(move || client(number))).collect();
            clients.into_iter().map(|client| client.join().unwrap()).collect()
        })
    }
}

impl Drop for Memcached {
    fn drop(&mut self) {
        kill(Pid::from_raw(self.pid() as i32), Signal::SIGTERM).unwrap();
        assert!(self.server.wait().unwrap().success() || std::thread::panicking());
    }
}

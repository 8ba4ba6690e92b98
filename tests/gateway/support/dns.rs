//! A name server on loopback that answers A queries from a table.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use hickory_resolver::proto::op::{Message, ResponseCode};
use hickory_resolver::proto::rr::{RData, Record, RecordType};

use super::PATIENCE;

#[derive(Clone, Copy)]
pub enum Answer {
    Address(Ipv4Addr),
    ServerFailure,
    Silence,
}

pub struct NameServer {
    pub address: SocketAddr,
    answers: Arc<Mutex<HashMap<String, Answer>>>,
    queries: Arc<AtomicUsize>,
}

impl NameServer {
    pub fn start() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let server = Self {
            address: socket.local_addr().unwrap(),
            answers: Arc::default(),
            queries: Arc::default(),
        };
        let (answers, queries) = (server.answers.clone(), server.queries.clone());
        std::thread::spawn(move || {
            let mut packet = [0; 1500];
            while let Ok((length, client)) = socket.recv_from(&mut packet) {
                let mut message = Message::from_vec(&packet[..length]).unwrap().into_response();
                let (name, kind) =
                    (message.queries[0].name().clone(), message.queries[0].query_type());
                queries.fetch_add(1, SeqCst);
                match answers.lock().unwrap().get(&name.to_ascii().to_lowercase()) {
                    Some(Answer::Silence) => continue,
                    Some(Answer::Address(_)) if kind != RecordType::A => {}
                    Some(&Answer::Address(ip)) => {
                        message.answers.push(Record::from_rdata(name, 0, RData::A(ip.into())))
                    }
                    Some(Answer::ServerFailure) => {
                        message.metadata.response_code = ResponseCode::ServFail
                    }
                    None => message.metadata.response_code = ResponseCode::NXDomain,
                }
                socket.send_to(&message.to_vec().unwrap(), client).unwrap();
            }
        });
        server
    }

    pub fn set(&self, name: &str, answer: Answer) {
        self.answers.lock().unwrap().insert(format!("{name}."), answer);
    }

    pub fn queries(&self) -> usize {
        self.queries.load(SeqCst)
    }

    /// An `[upstreams]` table that uses this server and no other.
    pub fn config(&self, allow: &str) -> String {
        format!(
            "[upstreams]\nallow = {allow}\nnameservers = ['{}']\ndns_refresh = '50ms'\n",
            self.address
        )
    }
}

//! Callers that keep a gateway busy while a test does something to it.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use super::{Client, Request, wait_until};

pub const CALLERS: usize = 8;
const CALLS_PER_CALLER_MAX: usize = 20_000;

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    answered: AtomicUsize,
    outcome: Mutex<Outcome>,
}

#[derive(Default)]
pub struct Outcome {
    /// The request ids of the whole 200s.
    pub served: Vec<String>,
    pub other_statuses: Vec<u16>,
    /// A caller gives up at its first broken connection.
    pub broken: usize,
}

pub struct Load(Arc<Shared>, Vec<JoinHandle<()>>);

impl Load {
    pub fn start(address: SocketAddr, request: Request) -> Self {
        let shared = Arc::<Shared>::default();
        let caller = |_| {
            let (shared, request) = (shared.clone(), request.clone());
            thread::spawn(move || {
                let broke = keep_calling(address, &request, &shared).is_err();
                shared.outcome.lock().unwrap().broken += usize::from(broke);
            })
        };
        Self(shared.clone(), (0..CALLERS).map(caller).collect())
    }

    #[track_caller]
    pub fn await_more(&self, calls: usize) {
        let target = self.0.answered.load(SeqCst) + calls;
        wait_until("more calls to be answered", || self.0.answered.load(SeqCst) >= target);
    }

    pub fn stop(self) -> Outcome {
        self.0.stop.store(true, SeqCst);
        self.1.into_iter().for_each(|caller| caller.join().unwrap());
        std::mem::take(&mut self.0.outcome.lock().unwrap())
    }
}

fn keep_calling(address: SocketAddr, request: &Request, shared: &Shared) -> std::io::Result<()> {
    let mut client = Client::connect(address)?;
    for _ in (0..CALLS_PER_CALLER_MAX).take_while(|_| !shared.stop.load(SeqCst)) {
        let response = client.send(request)?;
        match response.status() {
            200 => shared
                .outcome
                .lock()
                .unwrap()
                .served
                .push(response.header("x-request-id").unwrap().to_owned()),
            other => shared.outcome.lock().unwrap().other_statuses.push(other),
        }
        shared.answered.fetch_add(1, SeqCst);
        if response.header("connection") == Some("close") {
            client = Client::connect(address)?;
        }
    }
    Ok(())
}

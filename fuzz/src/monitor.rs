//! The API's server and its instance, on a thread that is confined as the program's main thread is.

use std::path::Path;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};

use vmm_firecracker::{Caller, Instance, Server};

/// The socket, in the working directory.
pub const SOCKET: &str = "api";
const MAX_BODY: usize = 51_200;

type Job = Box<dyn FnOnce(&mut Server, &mut Instance) + Send>;

/// Dropping it ends the machine and removes the socket.
pub struct Monitor {
    jobs: Option<Sender<Job>>,
    thread: Option<JoinHandle<()>>,
}

impl Monitor {
    pub fn start(pci: bool) -> Self {
        let mut server = Server::bind(Path::new(SOCKET), MAX_BODY).unwrap();
        let (sender, jobs) = mpsc::channel::<Job>();
        let thread = thread::spawn(move || {
            let mut instance = crate::instance::new(pci, Caller::Server);
            for job in jobs {
                job(&mut server, &mut instance);
            }
        });
        Self {
            jobs: Some(sender),
            thread: Some(thread),
        }
    }

    /// Runs `job` on the monitor's thread.
    pub fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Server, &mut Instance) -> T + Send + 'static,
    ) -> T {
        let (sender, result) = mpsc::channel();
        let job: Job = Box::new(move |server, instance| _ = sender.send(job(server, instance)));
        self.jobs.as_ref().unwrap().send(job).unwrap();
        result.recv().unwrap()
    }

    /// Serves the clients that are ready.
    pub fn serve(&self) {
        self.call(|server, instance| server.serve(|call| instance.answer(call)));
    }

    /// The bytes of all the machine's memory, or zero before its start.
    pub fn memory_size(&self) -> u64 {
        self.call(|_, instance| instance.machine().map_or(0, |it| it.memory_size()))
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.jobs = None;
        if let Some(thread) = self.thread.take() {
            thread.join().unwrap();
        }
    }
}

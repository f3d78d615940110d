//! From a sandbox's description to its running command.

use std::io::Write;
use std::time::{Duration, Instant};

use vmm_confine::Confinement;

use crate::cache;
use crate::child::Child;
use crate::error::Error;
use crate::kernel::default_kernel;
use crate::request::Request;
use crate::root::RootDisk;
use crate::spec::SandboxSpec;
use crate::supervisor::Supervisor;
use crate::template::Template;

/// All that a start needs.
pub struct Launch {
    template: Template,
    root: RootDisk,
    request: Request,
    timeout: Option<Duration>,
}

impl Launch {
    /// Does all that can take long. The first time for a kernel and a kind of machine, it boots a
    /// template for all later ones.
    pub fn prepare(spec: &SandboxSpec, confinement: Confinement) -> Result<Self, Error> {
        let mut machine = spec.machine.clone();
        machine.check().map_err(vmm_machine::Error::Spec)?;
        let kernel = machine.kernel_mut().ok_or(Error::Firmware)?;
        if kernel.path.as_os_str().is_empty() {
            kernel.path = default_kernel()?;
        }

        let cache = cache::open()?;
        let root = RootDisk::open(&spec.root, &cache, spec.shows_progress)?;
        let mut request = Request::new(&spec.command, &root.settings, root.filesystem)?;
        if let Some(network) = &machine.devices.user_net {
            request.add_resolver(network)?;
        }
        let template = Template::get(machine, &root, &cache, confinement, spec.shows_progress)?;
        Ok(Self {
            template,
            root,
            request,
            timeout: spec.timeout,
        })
    }

    /// Starts a copy of the template, and sends its agent the request.
    ///
    /// `before_guest` runs on this thread, once the machine's have split off from it and before the
    /// guest runs. That is where a caller confines itself.
    pub fn start(self, before_guest: impl FnOnce()) -> Result<Child, Error> {
        let deadline = self
            .timeout
            .and_then(|timeout| Instant::now().checked_add(timeout));
        let (supervisor, connections) =
            Supervisor::start(self.template, self.root.file, deadline, before_guest)?;
        let request = self.request.finish()?;
        // A machine that ends meanwhile shows in the status.
        _ = (&connections.control).write_all(&request);
        Ok(Child::supervised(connections, supervisor, deadline))
    }
}

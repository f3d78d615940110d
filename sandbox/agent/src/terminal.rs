//! Our side of the command's terminal.
//!
//! A terminal cannot be closed in one direction, and a Ctrl-D ends only one read. So once the
//! host's input has ended, we type another whenever the last has been taken.

use crate::sys::{self, Fd, Poll, Schedule, Termios, TimeSpec, WindowSize};

const CTRL_D: u8 = 4;
/// Nothing tells a master that its slave's input has been read, so we look this often.
const PERIOD_NS: u64 = 50_000_000;

pub struct Terminal {
    master: Fd,
    /// It ticks once the input has ended.
    timer: Option<Fd>,
}

impl Terminal {
    pub fn new(master: Fd) -> Self {
        Self {
            master,
            timer: None,
        }
    }

    pub fn resize(&self, size: &WindowSize) -> sys::Result<usize> {
        sys::set_window_size(self.master, size)
    }

    /// From now on, whoever reads the terminal meets the end of its input.
    pub fn end_input(&mut self) -> sys::Result {
        if self.timer.is_some() {
            return Ok(());
        }
        let timer = sys::new_timer()?;
        let schedule = Schedule {
            interval: TimeSpec::from_nanoseconds(PERIOD_NS),
            // Zero would stop the timer.
            first: TimeSpec::from_nanoseconds(1),
        };
        sys::set_timer(timer, &schedule)?;
        self.timer = Some(timer);
        Ok(())
    }

    /// What to wait for before [`advance`](Self::advance).
    pub fn interest(&self) -> Poll {
        self.timer.map_or(Poll::NOTHING, Poll::readable)
    }

    pub fn advance(&self) {
        if let Some(timer) = self.timer {
            _ = sys::read(timer, &mut [0; size_of::<u64>()]);
        }
        // If we kept the slave open, the command's output would never end.
        if let Ok(slave) = sys::open_terminal(self.master) {
            _ = self.type_end(slave);
            _ = sys::close(slave);
        }
    }

    fn type_end(&self, slave: Fd) -> sys::Result {
        let has_unread_input = sys::poll_once(&mut [Poll::readable(slave)])? != 0;
        if has_unread_input {
            return Ok(());
        }
        let mut settings = Termios::default();
        sys::get_termios(slave, &mut settings)?;
        if !settings.is_canonical() {
            // Here a Ctrl-D is a key like any other. It wakes a reader that waits, which ends there
            // if it edits lines, and else reads nothing the next time.
            settings.never_wait();
            sys::set_termios(slave, &settings)?;
        }
        let key = settings.end_of_file().unwrap_or(CTRL_D);
        sys::write(self.master, &[key])?;
        Ok(())
    }

    /// With the master's last descriptor closed, the command gets SIGHUP, and its reads and writes
    /// fail.
    pub fn hang_up(self) {
        _ = sys::close(self.master);
    }
}

//! The guest's end of the serial console.
//!
//! The host holds piped input back until OUT1 rises, then obeys RTS, and ends the input with a
//! break.

use crate::settings::{Key, Settings};
use crate::sys::{self, Fd, Pipe, STDIN, Termios, WindowSize};

const TIOCM_OUT1: u32 = 0x2000;
const PARMRK: u32 = 0x8;
const CRTSCTS: u32 = 0x8000_0000;
/// With `PARMRK`, the terminal doubles this byte, and follows it with zeros for a break.
const MARK: u8 = 0xff;

/// Tells the host that the terminal is set up, so that input may come.
pub fn release_input() -> sys::Result<usize> {
    sys::raise_modem_lines(STDIN, &TIOCM_OUT1)
}

/// Makes the console the controlling terminal of a new session, with the size of the host's.
pub fn take(settings: Settings) -> sys::Result<usize> {
    sys::setsid()?;
    sys::take_terminal(STDIN)?;
    let rows = settings.parse(Key::Rows).unwrap_or(0);
    let columns = settings.parse(Key::Columns).unwrap_or(0);
    sys::set_window_size(STDIN, &WindowSize::new(rows, columns))
}

/// Starts a process that copies the console's input, byte for byte, into a pipe. Returns the end to
/// read from.
pub fn relay_input() -> sys::Result<Fd> {
    let mut termios = Termios::default();
    sys::get_termios(STDIN, &mut termios)?;
    termios.input = PARMRK;
    termios.output = 0;
    termios.local = 0;
    termios.control |= CRTSCTS;
    sys::set_termios(STDIN, &termios)?;
    release_input()?;

    let pipe = Pipe::new()?;
    sys::spawn(|| match copy_input(pipe.writer) {
        Ok(()) => 0,
        Err(_) => 1,
    })?;
    sys::close(pipe.writer)?;
    Ok(pipe.reader)
}

fn copy_input(pipe: Fd) -> sys::Result {
    let mut buffer = [0; 4096];
    let mut follows_mark = false;
    loop {
        let count = sys::read(STDIN, &mut buffer)?;
        let mut has_ended = count == 0;
        let mut kept = 0;
        for index in 0..count {
            let byte = buffer[index];
            if follows_mark && byte != MARK {
                has_ended = true;
                break;
            }
            follows_mark = !follows_mark && byte == MARK;
            if !follows_mark {
                buffer[kept] = byte;
                kept += 1;
            }
        }
        sys::write_all(pipe, &buffer[..kept])?;
        if has_ended {
            return Ok(());
        }
    }
}

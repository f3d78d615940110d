//! The guest's end of the serial console.
//!
//! The host holds piped input back until OUT1 rises, then obeys RTS, and ends the input with a break.

use crate::settings::{Key, Settings};
use crate::sys::{self, Fd, STDIN, Termios};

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
    let size = |key| settings.number(key).unwrap_or(0);
    sys::setsid()?;
    sys::take_terminal(STDIN)?;
    sys::set_window_size(STDIN, &[size(Key::Rows), size(Key::Columns), 0, 0])
}

/// Starts a process that copies the console's input, byte for byte, into a pipe. Returns the end to read from.
pub fn relay_input() -> sys::Result<Fd> {
    let mut termios = Termios::default();
    sys::get_termios(STDIN, &mut termios)?;
    (termios.input, termios.output, termios.local) = (PARMRK, 0, 0);
    termios.control |= CRTSCTS;
    sys::set_termios(STDIN, &termios)?;
    release_input()?;
    let mut ends = [0; 2];
    sys::pipe(&mut ends)?;
    let [reader, writer] = ends.map(|fd| fd as Fd);
    sys::spawn(|| copy_input(writer).is_err().into())?;
    sys::close(writer)?;
    Ok(reader)
}

fn copy_input(pipe: Fd) -> sys::Result {
    let mut buffer = [0; 4096];
    let mut marked = false;
    loop {
        let count = sys::read(STDIN, &mut buffer)?;
        let (mut kept, mut ended) = (0, count == 0);
        for index in 0..count {
            let byte = buffer[index];
            if marked && byte != MARK {
                ended = true;
                break;
            }
            marked = !marked && byte == MARK;
            buffer[kept] = byte;
            kept += usize::from(!marked);
        }
        sys::write_all(pipe, &buffer[..kept])?;
        if ended {
            return Ok(());
        }
    }
}

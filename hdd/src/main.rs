//! Serves an image through FUSE as the file `disk`, with the timing of a hard disk.
//!
//! A loop device on that file is a real block device, on which `io_submit` and `fsync` behave as on a disk.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::num::NonZero;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant, UNIX_EPOCH};

use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyWrite, Request, WriteFlags,
};
use zcache_hdd::{Drive, Kind};

const DISK: INodeNo = INodeNo(2);
/// Nothing about the file ever changes.
const VALID_FOR: Duration = Duration::from_secs(86_400);
/// More than a loop device ever has in flight, so that FUSE itself holds nothing back.
const KERNEL_REQUESTS: u16 = 1024;

enum Answer {
    Read(ReplyData, Range<u64>),
    Write(ReplyWrite, u32),
    Flush(ReplyEmpty),
}

struct Disk {
    image: File,
    size_bytes: u64,
    started: Instant,
    /// How many times as fast as real time its clock runs.
    speed: u64,
    drive: Mutex<Drive<Answer>>,
    has_work: Condvar,
}

impl Disk {
    fn now_ns(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64 * self.speed
    }

    fn submit(&self, kind: Kind, range: Range<u64>, answer: Answer) {
        let mut drive = self.drive.lock().unwrap_or_else(PoisonError::into_inner);
        let before_ns = drive.next_end_ns();
        drive.submit(kind, range, answer, self.now_ns());
        self.answer(&mut drive);
        if before_ns.is_none() {
            self.has_work.notify_one();
        }
    }

    fn answer(&self, drive: &mut Drive<Answer>) {
        for answer in drive.answers.drain(..) {
            match answer {
                Answer::Read(reply, range) => {
                    let mut data = vec![0; (range.end - range.start) as usize];
                    match self.image.read_at(&mut data, range.start) {
                        Ok(bytes) => reply.data(&data[..bytes]),
                        Err(_) => reply.error(Errno::EIO),
                    }
                }
                Answer::Write(reply, bytes) => reply.written(bytes),
                Answer::Flush(reply) => reply.ok(),
            }
        }
    }

    /// Gives each answer when its time comes.
    fn keep_time(&self) -> ! {
        let mut drive = self.drive.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            drive.advance(self.now_ns());
            self.answer(&mut drive);
            let wait = drive.next_end_ns().map_or(VALID_FOR, |end_ns| {
                Duration::from_nanos(end_ns.saturating_sub(self.now_ns()) / self.speed)
            });
            drive = self.has_work.wait_timeout(drive, wait).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// Answers each line of the standard input with the seconds that the drive has worked, by its own clock.
    fn report(&self) {
        for _ in io::stdin().lines().map_while(Result::ok) {
            println!("{}", self.drive.lock().unwrap_or_else(PoisonError::into_inner).busy_ns() as f64 / 1e9);
        }
    }

    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let (kind, perm, size) = if ino == DISK {
            (FileType::RegularFile, 0o600, self.size_bytes)
        } else {
            (FileType::Directory, 0o700, 0)
        };
        let [atime, mtime, ctime, crtime] = [UNIX_EPOCH; 4];
        FileAttr {
            ino,
            size,
            blocks: 0,
            atime,
            mtime,
            ctime,
            crtime,
            kind,
            perm,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 512,
            flags: 0,
        }
    }
}

struct Mount(Arc<Disk>);

impl Filesystem for Mount {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let limits =
            config.set_max_background(KERNEL_REQUESTS).and(config.set_congestion_threshold(KERNEL_REQUESTS));
        let is_set = limits.is_ok() && config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).is_ok();
        if is_set {
            Ok(())
        } else {
            Err(io::Error::other("this kernel's FUSE has no asynchronous direct I/O"))
        }
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == "disk" {
            reply.entry(&VALID_FOR, &self.0.attributes(DISK), Generation(0))
        } else {
            reply.error(Errno::ENOENT)
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&VALID_FOR, &self.0.attributes(ino));
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let range = offset..offset + u64::from(bytes);
        self.0.submit(Kind::Read, range.clone(), Answer::Read(reply, range));
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.0.image.write_all_at(data, offset) {
            Ok(()) => self.0.submit(
                Kind::Write,
                offset..offset + data.len() as u64,
                Answer::Write(reply, data.len() as u32),
            ),
            Err(_) => reply.error(Errno::EIO),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.0.submit(Kind::Flush, 0..0, Answer::Flush(reply));
    }
}

const USAGE: &str = "Usage: zcache-hdd IMAGE FOLDER [SPEED [SEGMENTS]]
Serves IMAGE as FOLDER/disk, with the timing of a hard disk. Its clock runs SPEED times as fast as real time, and it
reads ahead in SEGMENTS places. Both are from 1 to 255, and 1 by default.
Each line on the standard input is answered with the seconds that it has worked.";

fn main() -> io::Result<()> {
    let arguments: Vec<_> = std::env::args_os().collect();
    let number = |at| {
        arguments.get(at).map_or(Some(NonZero::<u8>::MIN), |text: &OsString| text.to_str()?.parse().ok())
    };
    let ([_, image, folder, ..], Some(speed), Some(segments), None) =
        (&arguments[..], number(3), number(4), arguments.get(5))
    else {
        eprintln!("{USAGE}");
        std::process::exit(2);
    };
    let image = File::options().read(true).write(true).open(image)?;
    let size_bytes = image.metadata()?.len();
    let (drive, speed) =
        (Mutex::new(Drive::with_segments(size_bytes, segments.get().into())), speed.get().into());
    let disk =
        Arc::new(Disk { image, size_bytes, started: Instant::now(), speed, drive, has_work: Condvar::new() });
    let (timed, reported) = (Arc::clone(&disk), Arc::clone(&disk));
    std::thread::spawn(move || timed.keep_time());
    std::thread::spawn(move || reported.report());
    fuser::mount(Mount(disk), folder, &Config::default())
}

//! NVMe commands that the bdev layer has no call for. SPDK allows them only on a descriptor that is open for writing.

/// An NVMe submission queue entry.
#[derive(Clone, Copy, Default)]
#[repr(C, align(8))]
pub(crate) struct NvmeCommand([u32; 16]);

impl NvmeCommand {
    /// `arguments` start at dword 10. SPDK adds the namespace of an I/O command.
    pub fn new(opcode: u8, namespace: u32, arguments: &[u32]) -> Self {
        let mut words = [0; 16];
        (words[0], words[1]) = (opcode.into(), namespace);
        words[10..].iter_mut().zip(arguments).for_each(|(word, argument)| *word = *argument);
        Self(words)
    }
}

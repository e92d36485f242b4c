//! The flags of `zcache sim` for the write buffer, and how they multiply the cases.

use anyhow::{Result, ensure};
use itertools::{Itertools, iproduct};
use zcache_engine::{BufferPolicyKind, VolumeOptions};
use zcache_sim::replay::Subject;

use super::choice::one_of;

#[derive(clap::Args)]
pub struct Buffers {
    /// Sizes of each disk's write buffer, in a mode that writes back; 0 is none
    #[arg(long, value_name = "MIB", value_delimiter = ',', conflicts_with_all = ["thesis", "export"])]
    write_buffer_mib: Vec<u32>,
    /// How the buffer makes room
    #[arg(long, value_name = "POLICY", value_delimiter = ',', requires = "write_buffer_mib")]
    #[arg(value_parser = one_of::<BufferPolicyKind>(), ignore_case = true)]
    #[arg(default_values_t = [BufferPolicyKind::default()])]
    write_buffer_policy: Vec<BufferPolicyKind>,
    /// The write weight of 2wpr: 8, 11 or 12
    #[arg(long, value_name = "EQUATION", value_delimiter = ',', requires = "write_buffer_mib")]
    #[arg(default_values_t = [VolumeOptions::default().write_buffer_equation])]
    write_buffer_equation: Vec<u8>,
    /// Simulate the buffer as its papers do: it also loads what is read, and has no cache behind it
    #[arg(long, requires = "write_buffer_mib")]
    write_buffer_alone: bool,
}

impl Buffers {
    /// An upper bound on the factor by which these flags multiply the number of cases.
    pub fn count(&self) -> usize {
        let equations = |&policy| match policy {
            BufferPolicyKind::TwoWpr => self.write_buffer_equation.len(),
            _ => 1,
        };
        let policies = self.write_buffer_policy.iter().map(equations).fold(0, usize::saturating_add);
        policies.saturating_mul(self.write_buffer_mib.len().max(1))
    }

    /// `volume` with each buffer. Settings that would have no effect make no case of their own.
    fn variants(&self, volume: &VolumeOptions) -> Result<Vec<VolumeOptions>> {
        for &write_buffer_equation in &self.write_buffer_equation {
            VolumeOptions { write_buffer_equation, ..Default::default() }.check()?;
        }
        let mut variants = Vec::new();
        let equations: Vec<_> = self.write_buffer_equation.iter().unique().collect();
        for (&mib, &policy, &equation) in
            iproduct!(&self.write_buffer_mib, &self.write_buffer_policy, equations)
        {
            let mut variant = volume.clone();
            if mib > 0 {
                (variant.write_buffer_mib, variant.write_buffer_policy) = (mib, policy);
                if policy == BufferPolicyKind::TwoWpr {
                    variant.write_buffer_equation = equation;
                }
            }
            variant.check()?;
            if !variants.contains(&variant) {
                variants.push(variant);
            }
        }
        Ok(variants)
    }

    /// Gives each buffer to each of `subjects` that writes back.
    pub fn apply(&self, subjects: Vec<Subject>) -> Result<Vec<Subject>> {
        if self.write_buffer_alone {
            ensure!(!self.write_buffer_mib.contains(&0), "a buffer on its own needs at least 1 MiB");
            return Ok(self
                .variants(&VolumeOptions::default())?
                .into_iter()
                .map(Subject::BufferAlone)
                .collect());
        }
        if self.write_buffer_mib.iter().all(|&mib| mib == 0) {
            return Ok(subjects);
        }
        let (mut buffered, mut any) = (Vec::new(), false);
        for subject in subjects {
            match &subject {
                Subject::Zcache(cache, volume) if volume.mode.writes_back() => {
                    let variants = self.variants(volume)?.into_iter();
                    buffered.extend(variants.map(|volume| Subject::Zcache(cache.clone(), volume)));
                    any = true;
                }
                _ => buffered.push(subject),
            }
        }
        ensure!(any, "a write buffer works only in a mode that writes back; add --mode write-back");
        Ok(buffered)
    }
}

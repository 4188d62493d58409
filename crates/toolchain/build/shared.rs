//! Links the shared runtime from the object that the static one is made of.
//!
//! The library is preloaded into programs that know nothing of it, with any version of the C library.
//! So it needs no other library, and its imports are weak and have no versions. Each export is a *gate*,
//! which leads into the runtime only once that is awake. See `runtime/src/hosted`.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use object::elf::{self, FileHeader64, Rela64};
use object::read::elf::{FileHeader, SectionHeader};
use object::{LittleEndian as Le, bytes_of};

use crate::{PUBLIC_PREFIX, advice, assemble, run, symbols};

/// The prefix of the runtime's symbols that the gates use.
pub const PREFIX: &str = "__racewarden_shared_";

/// `host::EXPORTED_STATE`.
const STATE: &str = "__racewarden_state";

/// `host::AWAKE`.
const AWAKE: u8 = 3;

/// Only instrumented code calls the hooks with these prefixes, and they must do their work.
const WAKING_HOOKS: [&str; 2] = ["__tsan_atomic", "__tsan_mem"];

/// The functions whose older versions in glibc behave otherwise. Only the version that the runtime calls
/// is exported, so that a program built for an older one still gets that.
const VERSIONED: [(&str, &[&str]); 5] = [
    ("GLIBC_2.15", &["posix_spawn", "posix_spawnp"]),
    ("GLIBC_2.22", &["fmemopen"]),
    ("GLIBC_2.24", &["quick_exit"]),
    ("GLIBC_2.27", &["glob", "glob64"]),
    ("GLIBC_2.34", &["pthread_kill"]),
];

const LOADER_FLAGS: [&str; 6] = [
    "-zdefs",
    "-zinitfirst",
    "-znodelete",
    "-znow",
    "-zrelro",
    "-ztext",
];

/// What every gate shares. `hosted::Image` describes the image.
const COMMON: &str = r#"
.section .tbss,"awT",@nobits
anchor: .zero 1

.section .init_array,"aw"
.quad loaded

.section .data.rel.ro,"aw"
.balign 8
image: .quad places, (places_end - places) / 4, unexported, (unexported_end - unexported) / 8
.globl __dso_handle
.hidden __dso_handle
__dso_handle: .quad 0

.macro describe_library image, distance
  lea image(%rip), \image
  mov anchor@gottpoff(%rip), \distance
  sub $anchor@dtpoff, \distance
.endm

.text
loaded:
  .cfi_startproc
  describe_library %rcx, %r8
  jmp __racewarden_shared_loaded
  .cfi_endproc

# Calls the function in rax, and goes on to the hook in r11.
wake_first:
  .cfi_startproc
  .irp register, rdi, rsi, rdx, rcx, r8, r9, r11
  push %\register
  .cfi_adjust_cfa_offset 8
  .endr
  describe_library %rdi, %rsi
  call *%rax
  .irp register, r11, r9, r8, rcx, rdx, rsi, rdi
  pop %\register
  .cfi_adjust_cfa_offset -8
  .endr
  jmp *%r11
  .cfi_endproc
"#;

/// The runtime's functions, by the names that programs call.
pub struct Functions<'a> {
    pub hooks: Vec<&'a str>,
    /// In order.
    pub intercepted: &'a [&'a str],
    /// All that the runtime defines.
    pub defined: &'a BTreeSet<String>,
}

impl Functions<'_> {
    /// Whether the interceptor stands in front of a library's function. The others do next to nothing.
    fn has_real(&self, name: &str) -> bool {
        self.defined.contains(&format!("__wrap_{name}"))
    }
}

/// The runtime binds the C++ library's functions itself. See `hosted::cxx`.
fn is_exported(name: &str) -> bool {
    let of_c_library = [
        "__cxa_atexit",
        "__cxa_at_quick_exit",
        "__cxa_thread_atexit_impl",
    ];
    !name.starts_with("_Z") && (!name.starts_with("__cxa_") || of_c_library.contains(&name))
}

/// Makes `libracewarden.so` of `object`, whose symbols are still as the compiler named them.
pub fn link(object: &Path, functions: &Functions<'_>, out: &Path) -> Result<()> {
    let own = out.join("shared.o");
    let mut bytes = fs::read(object)?;
    let places = rewrite_relocations(&mut bytes)?;
    fs::write(&own, bytes)?;

    let sections: BTreeSet<_> = places.iter().map(|place| &place.0).collect();
    let mut changes = vec!["--remove-section=.preinit_array".to_owned()];
    let start = |section| format!("--add-symbol={PREFIX}start{section}={section}:0,global");
    changes.extend(sections.into_iter().map(start));
    for name in &functions.hooks {
        changes.push(format!("--redefine-sym={name}={name}_awake"));
    }
    for name in functions.intercepted {
        if !functions.has_real(name) {
            changes.push(format!("--redefine-sym={PUBLIC_PREFIX}{name}={name}_awake"));
            continue;
        }
        changes.push(format!("--redefine-sym={PUBLIC_PREFIX}{name}={name}"));
        changes.push(format!("--weaken-symbol={name}"));
    }
    let imports = symbols(object, "--undefined-only")?;
    changes.extend(imports.iter().map(|name| format!("--weaken-symbol={name}")));
    run(Command::new("objcopy").args(changes).arg(&own))?;

    assemble("gates", &gates(functions, &places)?, out)?;
    let exported = functions.intercepted.iter().filter(|it| is_exported(it));
    let exported = exported.chain(&functions.hooks).copied();
    bind(exported.chain([advice::SYMBOL, STATE]), out)
}

/// Joins the gates and the runtime into a library that exports only `names`.
fn bind<'a>(names: impl Iterator<Item = &'a str>, out: &Path) -> Result<()> {
    run(Command::new("ld")
        .args(["--relocatable", "gates.o", "shared.o", "-o", "gated.o"])
        .arg(format!("--defsym={STATE}={PREFIX}state"))
        .current_dir(out))?;
    // A version script could hide the rest only by giving every export a version.
    run(Command::new("objcopy")
        .args(names.map(|name| format!("--keep-global-symbol={name}")))
        .arg(out.join("gated.o")))?;
    let node =
        |(version, names): (&str, &[&str])| format!("{version} {{ {}; }};\n", names.join("; "));
    fs::write(out.join("shared.map"), VERSIONED.map(node).concat())?;
    run(Command::new("ld")
        .args([
            "-shared",
            "--eh-frame-hdr",
            "--hash-style=gnu",
            "--gc-sections",
        ])
        .args(LOADER_FLAGS)
        .arg("--version-script=shared.map")
        .args(["gated.o", "-o", "libracewarden.so"])
        .current_dir(out))
    .map(drop)
}

/// Turns each distance from the thread pointer into an offset in the library's own block, and gives
/// the section and the offset of each. Also lets the linker make calls through the GOT direct, which
/// leaves the loader far fewer addresses to relocate.
fn rewrite_relocations(bytes: &mut [u8]) -> Result<Vec<(String, u64)>> {
    let (mut places, mut changes, data) = (Vec::new(), Vec::new(), &*bytes);
    let sections = FileHeader64::<Le>::parse(data)?.sections(Le, data)?;
    for section in sections.iter() {
        let Some((relocations, _)) = section.rela(Le, data)? else {
            continue;
        };
        let target = sections.section(section.info_link(Le))?;
        let name = String::from_utf8_lossy(sections.section_name(Le, target)?);
        let code = target.data(Le, data)?;
        for (index, relocation) in relocations.iter().enumerate() {
            let offset = relocation.r_offset.get(Le);
            let before = code.get(..offset as usize).context("a stray relocation")?;
            let is_branch = matches!(before, [.., 0xff, 0x15 | 0x25]);
            let kind = match relocation.r_type(Le, false) {
                elf::R_X86_64_TPOFF32 => {
                    places.push((name.to_string(), offset));
                    elf::R_X86_64_DTPOFF32
                }
                elf::R_X86_64_GOTPCREL if is_branch => elf::R_X86_64_GOTPCRELX,
                _ => continue,
            };
            let mut changed = *relocation;
            changed.set_r_info(Le, false, relocation.r_sym(Le, false), kind);
            let place = section.sh_offset(Le) as usize + index * size_of::<Rela64<Le>>();
            changes.push((place, changed));
        }
    }
    for (place, relocation) in changes {
        bytes[place..][..size_of_val(&relocation)].copy_from_slice(bytes_of(&relocation));
    }
    Ok(places)
}

/// The assembly of the gates, and of the lists that the runtime is handed.
fn gates(functions: &Functions<'_>, places: &[(String, u64)]) -> Result<String> {
    let mut text = COMMON.to_owned();
    // The runtime tells by this section that nothing has replaced a function.
    text += ".section racewarden_public,\"ax\",@progbits\n.cfi_startproc\n";
    let mut gate = |name: &str, code: &str| {
        let name = format!("\"{name}\"");
        writeln!(text, ".balign 16\n.globl {name}\n.type {name},@function")?;
        writeln!(text, "{name}:\n{code}\n.size {name}, . - {name}")
    };
    let if_awake = |target: &str| format!("cmpb ${AWAKE}, {PREFIX}state(%rip)\nje {target}\n");
    let (interceptors, no_ops): (Vec<&str>, Vec<&str>) =
        (functions.intercepted.iter()).partition(|it| functions.has_real(it));
    for name in functions.hooks.iter().chain(&no_ops) {
        let awake = format!("{name}_awake");
        let through = |function| {
            format!("lea {PREFIX}{function}(%rip), %rax\nlea {awake}(%rip), %r11\njmp wake_first")
        };
        let code = if *name == "__tsan_init" {
            through("constructs")
        } else if WAKING_HOOKS.iter().any(|it| name.starts_with(it)) {
            if_awake(&awake) + &through("wake")
        } else {
            if_awake(&awake) + "xor %eax, %eax\nret"
        };
        gate(name, &code)?;
    }
    let (exported, unexported): (Vec<&str>, Vec<&str>) =
        interceptors.iter().partition(|it| is_exported(it));
    for name in exported {
        let asleep = Some(format!("{PREFIX}asleep_{name}"))
            .filter(|wrapper| functions.defined.contains(wrapper))
            .unwrap_or_else(|| format!("__wrap_{name}"));
        gate(
            name,
            &(if_awake(&format!("__interceptor_{name}")) + "jmp " + &asleep),
        )?;
    }
    gate(advice::SYMBOL, "ret")?;

    text += ".cfi_endproc\n.section .rodata\n.balign 4\nplaces:\n";
    for (section, offset) in places {
        writeln!(text, ".long {PREFIX}start{section} + {offset} - .")?;
    }
    text += "places_end:\nunexported:\n";
    for name in unexported {
        writeln!(text, ".long 1f - .\n.long __interceptor_{name} - .")?;
        writeln!(text, ".subsection 1\n1: .asciz \"{name}\"\n.subsection 0")?;
    }
    Ok(text + "unexported_end:\n")
}

//! What a compiler's command line asks for, and the arguments of it that must be dropped.

mod linker;
mod sanitizers;
#[cfg(test)]
mod tests;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use sanitizers::Sanitizers;

use crate::vectorizer;

/// Options whose value, when it is not joined to them, is the next argument.
#[rustfmt::skip]
const TAKES_VALUE: &[&str] = &[
    "-A", "-B", "-D", "-F", "-G", "-I", "-L", "-MF", "-MJ", "-MQ", "-MT", "-T", "-Tbss", "-Tdata",
    "-Ttext", "-U", "-Xanalyzer", "-Xassembler", "-Xclang", "-Xlinker", "-Xpreprocessor", "-arch",
    "-aux-info", "-cxx-isystem", "-dependency-file", "-dumpbase", "-dumpbase-ext", "-dumpdir", "-e",
    "-idirafter", "-imacros", "-imultiarch", "-imultilib", "-include", "-include-pch", "-iprefix",
    "-iquote", "-isysroot", "-isystem", "-isystem-after", "-ivfsoverlay", "-iwithprefix",
    "-iwithprefixbefore", "-iwithsysroot", "-l", "-mllvm", "-o", "-resource-dir", "-rpath",
    "-specs", "-target", "-u", "-working-directory", "-wrapper", "-x", "-z", "--assert", "--config",
    "--define-macro", "--dumpbase", "--dumpdir", "--entry", "--for-assembler", "--for-linker",
    "--force-link", "--imacros", "--include", "--include-directory", "--language",
    "--library-directory", "--output", "--param", "--prefix", "--serialize-diagnostics", "--specs",
    "--std", "--sysroot", "--undefine-macro",
];

/// What a call of the compiler makes. Of several that are asked for, the earliest wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Product {
    /// Only an answer, such as the version, or a complaint that the command line is incomplete.
    Nothing,
    /// Preprocessed source, or a list of dependencies.
    Text,
    /// Objects, assembly, precompiled headers or diagnostics, without a link step.
    Unlinked,
    /// One object made of several, by `-r`.
    Relocatable,
    /// A shared library. It leaves the hooks to the runtime of the process that loads it.
    SharedLibrary,
    Executable,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Input {
    Source,
    Header,
    /// Assembly, an object, a library, or whatever else there is nothing to instrument in.
    Other,
    /// A file whose extension says nothing here, but may to a newer compiler.
    Unknown,
}

/// A parsed command line.
#[derive(Debug)]
pub struct Invocation {
    pub product: Product,
    /// Whether an input is C or C++.
    pub has_source: bool,
    /// The inputs that are known to be.
    pub sources: Vec<PathBuf>,
    /// Whether the user chose how much debug information to emit.
    pub has_debug_level: bool,
    /// Whether the user asked for a sanitizer that can run beside Racewarden.
    pub has_other_sanitizer: bool,
    /// Whether the compiler was told to leave the C library out.
    pub omits_libc: bool,
    /// Whether it has `-static-libstdc++`.
    pub has_static_cxx: bool,
    /// Whether the code is for a processor that may have AVX.
    pub may_use_avx: bool,
    /// Whether it prints preprocessed source, and not a list of dependencies.
    pub only_preprocesses: bool,
    /// Whether `-fno-sanitize=thread` asks for this code to be left as it is.
    opted_out: bool,
    /// The value of `-o`.
    output: Option<PathBuf>,
    /// The user's arguments that are kept, up to any `--`.
    args: Vec<OsString>,
    /// `--` and the inputs after it.
    trailing: Vec<OsString>,
}

/// What the arguments have said so far.
#[derive(Default)]
struct Parser {
    products: Vec<Product>,
    inputs: Vec<Input>,
    sources: Vec<PathBuf>,
    /// The kind of input that the latest `-x` chose.
    language: Option<Input>,
    static_flag: Option<String>,
    has_debug_level: bool,
    omits_libc: bool,
    has_static_cxx: bool,
    may_use_avx: bool,
    lists_dependencies: bool,
}

impl Invocation {
    /// Reads a command line without response files, and refuses one that cannot be checked.
    pub fn parse(args: Vec<OsString>) -> Result<Self> {
        let mut parser = Parser::default();
        let mut sanitizers = Sanitizers::default();
        let (mut kept, mut trailing) = (Vec::new(), Vec::new());
        let (mut args, mut output) = (args.into_iter(), None);
        while let Some(arg) = args.next() {
            let text = arg.to_string_lossy().into_owned();
            if text == "--" {
                trailing = [arg].into_iter().chain(args.by_ref()).collect();
                trailing[1..].iter().for_each(|input| parser.input(input));
            } else if text == "-" || !text.starts_with('-') {
                parser.input(&arg);
                kept.push(arg);
            } else if TAKES_VALUE.contains(&text.as_str()) {
                let value = args.next();
                if ["-o", "--output"].contains(&text.as_str()) {
                    output = value.clone().map(PathBuf::from);
                }
                match &value {
                    Some(value) => parser.option_with_value(&text, &value.to_string_lossy()),
                    // An added flag would be taken for the missing value.
                    None => parser.products.push(Product::Nothing),
                }
                kept.extend([arg].into_iter().chain(value));
            } else {
                let joined = |option: &str| arg.as_bytes().strip_prefix(option.as_bytes());
                if let Some(path) = joined("--output=").or_else(|| joined("-o")) {
                    output = Some(OsStr::from_bytes(path).into());
                }
                parser.option(&text);
                kept.extend(sanitizers.filter(arg));
            }
        }

        let product = parser.product();
        if product != Product::Nothing {
            sanitizers.refuse_incompatible()?;
        }
        if let (Product::Executable, Some(flag)) = (product, &parser.static_flag) {
            bail!(
                "cannot check a program linked with {flag}: Racewarden intercepts calls to the \
                 shared C library. Drop {flag} for this build (-static-libgcc and \
                 -static-libstdc++ can stay)"
            );
        }
        let kept = linker::drop_thread_sanitizer(kept);
        let mut kept = match product {
            Product::SharedLibrary => linker::allow_undefined(kept),
            Product::Executable => linker::allow_exports(kept),
            _ => kept,
        };
        sanitizers.drop_runtime_choice(&mut kept);
        // Without a link step, the compiler has no use for an input that it does not compile.
        let is_source = |input: &Input| match input {
            Input::Source | Input::Header => true,
            Input::Unknown => product <= Product::Unlinked,
            Input::Other => false,
        };
        Ok(Self {
            product,
            has_source: parser.inputs.iter().any(is_source),
            sources: parser.sources,
            has_debug_level: parser.has_debug_level,
            has_other_sanitizer: sanitizers.has_other(),
            omits_libc: parser.omits_libc,
            has_static_cxx: parser.has_static_cxx,
            may_use_avx: parser.may_use_avx,
            only_preprocesses: product == Product::Text && !parser.lists_dependencies,
            opted_out: sanitizers.opted_out(),
            output,
            args: kept,
            trailing,
        })
    }

    /// Whether the compiler may generate code that should be instrumented. A link step may, from
    /// objects built with `-flto`.
    pub fn may_generate_code(&self) -> bool {
        let links = self.product > Product::Unlinked;
        !self.opted_out && self.product != Product::Nothing && (self.has_source || links)
    }

    /// The shared library that it links, if that may have instrumented code.
    pub fn instrumented_library(&self) -> Option<&Path> {
        let output = self.output.as_deref().unwrap_or("a.out".as_ref());
        (self.product == Product::SharedLibrary && !self.opted_out).then_some(output)
    }

    /// The arguments to pass on, with `added` after the user's options.
    pub fn with_added(&self, added: Vec<OsString>) -> Vec<OsString> {
        [&self.args[..], &added, &self.trailing].concat()
    }
}

impl Parser {
    fn input(&mut self, path: &OsStr) {
        let extension = Path::new(path).extension().and_then(OsStr::to_str);
        self.inputs.push(
            self.language
                .unwrap_or(match extension.unwrap_or_default() {
                    "c" | "i" | "ii" | "cc" | "cp" | "cxx" | "cpp" | "CPP" | "c++" | "C" | "CC"
                    | "CXX" | "cppm" | "ccm" | "cxxm" | "c++m" | "ixx" | "iim" | "pcm" | "m"
                    | "mm" => Input::Source,
                    "h" | "hh" | "H" | "hp" | "hxx" | "hpp" | "HPP" | "h++" | "tcc" => {
                        Input::Header
                    }
                    _ if path == "-" => Input::Source,
                    "s" | "S" | "sx" | "asm" | "ll" | "bc" | "o" | "a" | "so" => Input::Other,
                    _ => Input::Unknown,
                }),
        );
        if self.inputs.last() == Some(&Input::Source) {
            self.sources.push(path.into());
        }
    }

    fn option_with_value(&mut self, option: &str, value: &str) {
        match option {
            "-x" | "--language" => {
                self.language = match value {
                    "none" => None,
                    _ if value.ends_with("-header") => Some(Input::Header),
                    _ if value.starts_with("assembler") => Some(Input::Other),
                    _ => Some(Input::Source),
                }
            }
            "-l" => self.inputs.push(Input::Other),
            "-Xlinker" | "--for-linker" => {
                // The compilers link when this is all that they are given.
                self.inputs.push(Input::Other);
                self.products.extend(linker::product_of(value));
            }
            _ => {}
        }
    }

    fn option(&mut self, option: &str) {
        self.lists_dependencies |=
            ["-M", "-MM"].contains(&option) || option.ends_with("-dependencies");
        self.may_use_avx |= match option.strip_prefix("-march=") {
            Some(processor) => vectorizer::may_have_avx(processor),
            None => (option.strip_prefix("-m")).is_some_and(vectorizer::may_imply_avx),
        };
        match option {
            "-E" | "-M" | "-MM" | "--preprocess" | "--dependencies" | "--user-dependencies" => {
                self.products.push(Product::Text);
            }
            "-c" | "-S" | "-fsyntax-only" | "--compile" | "--assemble" | "--precompile"
            | "--analyze" | "-emit-ast" => self.products.push(Product::Unlinked),
            "-r" => self.products.push(Product::Relocatable),
            "-shared" | "--shared" => self.products.push(Product::SharedLibrary),
            "-static" | "--static" | "-static-pie" | "--static-pie" => {
                self.static_flag = Some(option.into());
            }
            "-nostdlib" | "-nodefaultlibs" | "-nolibc" => self.omits_libc = true,
            "-static-libstdc++" => self.has_static_cxx = true,
            _ if is_question(option) => self.products.push(Product::Nothing),
            _ if is_debug_level(option) => self.has_debug_level = true,
            _ => {
                if let Some(list) = option.strip_prefix("-Wl,") {
                    list.split(',')
                        .for_each(|value| self.option_with_value("-Xlinker", value));
                } else if let Some(value) = option.strip_prefix("--language=") {
                    self.option_with_value("-x", value);
                } else if let Some((name @ ("-x" | "-l"), value)) = option.split_at_checked(2) {
                    self.option_with_value(name, value);
                }
            }
        }
    }

    fn product(&self) -> Product {
        let by_default = if self.inputs.is_empty() {
            Product::Nothing
        } else if self.inputs.iter().all(|&input| input == Input::Header) {
            Product::Unlinked
        } else {
            Product::Executable
        };
        self.products.iter().copied().fold(by_default, Product::min)
    }
}

/// Whether the option makes the compiler print something and ignore its inputs.
fn is_question(option: &str) -> bool {
    const WHOLE: [&str; 7] = [
        "--version",
        "--target-help",
        "-dumpversion",
        "-dumpfullversion",
        "-dumpmachine",
        "-dumpspecs",
        "-cc1",
    ];
    WHOLE.contains(&option)
        || ["-print-", "--print-", "--help"]
            .iter()
            .any(|start| option.starts_with(start))
}

/// Whether the option sets the amount of debug information, unlike `-gz` or `-gsplit-dwarf`.
fn is_debug_level(option: &str) -> bool {
    let name = option.trim_end_matches(|c: char| c.is_ascii_digit());
    matches!(
        name,
        "-g" | "-ggdb" | "-gdwarf-" | "-glldb" | "-gmlt" | "-gfull" | "--debug"
    ) || matches!(
        option,
        "-gdwarf" | "-gline-tables-only" | "-gline-directives-only"
    )
}

//! Looks in /proc for a ctest among the ancestors of the process.

use std::fs;

use racewarden_report::file_name;
use racewarden_report::raw::CtestChild;

const MOST_ANCESTORS: usize = 16;
/// ctest keeps a log open in this folder of the build's.
const LOG: &str = "/Testing/Temporary/LastTest";
const CONFIGURATION: &str = "CTEST_CONFIGURATION_TYPE=";

/// The strings in a file of a process's, each of which ends in a zero.
pub fn strings(process: &str, file: &str) -> Vec<String> {
    let bytes = fs::read(format!("/proc/{process}/{file}")).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    text.split_terminator('\0').map(Into::into).collect()
}

/// Where a link of a process's leads.
pub fn link(process: &str, name: &str) -> Option<String> {
    let target = fs::read_link(format!("/proc/{process}/{name}")).ok()?;
    Some(target.to_string_lossy().into_owned())
}

fn parent(process: &str) -> Option<String> {
    let status = fs::read(format!("/proc/{process}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let id = status.lines().find_map(|it| it.strip_prefix("PPid:"))?;
    Some(id.trim().into())
}

/// The process that the nearest ctest has started.
pub fn child() -> Option<CtestChild> {
    let mut child = String::from("self");
    for _ in 0..MOST_ANCESTORS {
        let parent = parent(&child)?;
        let program = link(&parent, "exe")?;
        match file_name(&program) {
            "ctest" | "ctest3" => return describe(&child, &parent, program),
            // A ctest above the command is not part of the run.
            "racewarden" | "cargo-racewarden" => return None,
            _ => child = parent,
        }
    }
    None
}

fn describe(child: &str, parent: &str, ctest: String) -> Option<CtestChild> {
    // ctest's current folder is a test's while it starts that.
    let files = fs::read_dir(format!("/proc/{parent}/fd")).ok()?.flatten();
    let of_log = files
        .filter_map(|file| fs::read_link(file.path()).ok())
        .find_map(|path| Some(path.to_str()?.rsplit_once(LOG)?.0.to_owned()));
    let environment = strings(child, "environ");
    let mut entries = environment.iter();
    Some(CtestChild {
        ctest,
        build_folder: of_log.or_else(|| link(parent, "cwd"))?,
        configuration: entries.find_map(|it| it.strip_prefix(CONFIGURATION).map(Into::into)),
        arguments: strings(child, "cmdline"),
        folder: link(child, "cwd").unwrap_or_default(),
        environment: environment.iter().map(|it| CtestChild::hash(it)).collect(),
    })
}

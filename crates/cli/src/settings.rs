//! `racewarden.toml`, which gives a project's defaults for the long options.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Command};
use racewarden_input::escape::clip;
use racewarden_input::text_file;
use toml::de::{DeTable, DeValue};

const FILE_NAME: &str = "racewarden.toml";
/// Names another file, or none if it is empty.
const VARIABLE: &str = "RACEWARDEN_SETTINGS";
const MOST_BYTES: u64 = 1 << 20;
const NAME_LIMIT: usize = 100;

/// The subcommands that read the file.
pub const COMMANDS: [&str; 4] = ["run", "analyze", "gate", "report"];
/// As defaults these would make every run pass, or repeat one schedule.
const COMMAND_LINE_ONLY: [&str; 3] = ["write-baseline", "keep-unseen", "replay"];

/// A project's settings, as words of a command line.
pub struct Settings {
    path: PathBuf,
    /// Each key, and its words.
    options: Vec<(String, Vec<OsString>)>,
}

impl Settings {
    /// Reads the file of the current folder, or of the nearest above it. Its keys are options of `racewarden`.
    pub fn find(racewarden: &Command) -> Result<Option<Self>> {
        let path = match std::env::var_os(VARIABLE) {
            Some(path) => (!path.is_empty()).then(|| path.into()),
            None => std::env::current_dir().ok().and_then(|folder| {
                (folder.ancestors().map(|it| it.join(FILE_NAME)))
                    .find(|it| it.symlink_metadata().is_ok())
            }),
        };
        let read = |path: PathBuf| {
            let text =
                read_text(&path).with_context(|| format!("cannot read {}", path.display()))?;
            Self::parse(path, &text, racewarden)
        };
        path.map(read).transpose()
    }

    fn parse(path: PathBuf, text: &str, racewarden: &Command) -> Result<Self> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let at = |offset: usize| {
            let line = 1 + text
                .bytes()
                .take(offset)
                .filter(|&byte| byte == b'\n')
                .count();
            format!("{}:{line}", path.display())
        };
        let table = DeTable::parse(&text).map_err(|error| {
            anyhow!(
                "{}: {}",
                at(error.span().map_or(0, |it| it.start)),
                error.message()
            )
        })?;
        let commands = COMMANDS
            .iter()
            .filter_map(|name| racewarden.find_subcommand(name));
        let known: Vec<&Arg> = commands.flat_map(Command::get_arguments).collect();
        let mut entries: Vec<_> = table.get_ref().iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let mut options = Vec::new();
        for (key, value) in entries {
            let (name, folder) = (key.get_ref(), path.parent().unwrap_or(Path::new("")));
            if let DeValue::Table(_) = value.get_ref() {
                bail!(
                    "{}: settings go at the top level, and not in a table",
                    at(key.span().start)
                );
            }
            let words =
                option(&known, name).and_then(|arg| words(arg, name, value.get_ref(), folder));
            options.push((
                name.to_string(),
                words.with_context(|| at(key.span().start))?,
            ));
        }
        Ok(Self { path, options })
    }

    /// Adds to `line` the settings that `command` has options for, unless `line` gives those or others that
    /// conflict with them. Its first word is the command's name.
    pub fn apply(&self, command: &Command, line: &[OsString]) -> Result<Vec<OsString>> {
        let mut command = command.clone();
        command.build();
        let Ok(given) = command
            .clone()
            .ignore_errors(true)
            .try_get_matches_from(line)
        else {
            return Ok(line.into());
        };
        let is_given = |arg: &&Arg| {
            given.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine)
        };
        let excludes = |one: &Arg, other: &Arg| {
            one == other || command.get_arg_conflicts_with(one).contains(&other)
        };
        let applies = |name: &str| {
            let arg = command
                .get_arguments()
                .find(|it| it.get_long() == Some(name));
            let mut given = command.get_arguments().filter(is_given);
            arg.is_some_and(|arg| !given.any(|other| excludes(arg, other) || excludes(other, arg)))
        };
        let added = self
            .options
            .iter()
            .filter(|it| applies(&it.0))
            .flat_map(|it| &it.1);
        let whole: Vec<OsString> = line
            .iter()
            .take(1)
            .chain(added)
            .chain(line.iter().skip(1))
            .cloned()
            .collect();
        match command.clone().try_get_matches_from(&whole) {
            Err(error) if command.try_get_matches_from(line).is_ok() => {
                bail!("{}: {}", self.path.display(), complaint(&error))
            }
            _ => Ok(whole),
        }
    }
}

fn read_text(path: &Path) -> Result<String> {
    match path.metadata()? {
        file if !file.is_file() => bail!("it is not a file"),
        file if file.len() > MOST_BYTES => bail!("it is larger than 1 MiB"),
        _ => Ok(text_file::read(path)?),
    }
}

/// The first paragraph of an error of clap's, in one line.
fn complaint(error: &clap::Error) -> String {
    let text = error.to_string();
    let paragraph = text
        .trim_start_matches("error: ")
        .split("\n\n")
        .next()
        .unwrap_or_default();
    paragraph.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn option<'a>(known: &[&'a Arg], name: &str) -> Result<&'a Arg> {
    if COMMAND_LINE_ONLY.contains(&name) {
        bail!("`{name}` can only be given on the command line");
    }
    if let Some(arg) = known.iter().find(|it| it.get_long() == Some(name)) {
        return Ok(arg);
    }
    let name = clip(name, NAME_LIMIT);
    let keys = known
        .iter()
        .filter_map(|it| it.get_long())
        .filter(|it| !COMMAND_LINE_ONLY.contains(it));
    let nearest = keys.min_by_key(|key| strsim::damerau_levenshtein(key, &name));
    bail!(
        "`{name}` is no setting; the nearest is `{}`",
        nearest.unwrap_or_default()
    )
}

/// What `name = value` is on a command line. A path in it starts at `folder`.
fn words(arg: &Arg, name: &str, value: &DeValue<'_>, folder: &Path) -> Result<Vec<OsString>> {
    let shape = arg
        .get_value_names()
        .and_then(<[_]>::first)
        .map_or("", |it| it.as_str());
    let texts = match (arg.get_action(), value) {
        (ArgAction::SetTrue, &DeValue::Boolean(is_on)) => {
            return Ok(Vec::from_iter(is_on.then(|| format!("--{name}").into())));
        }
        (ArgAction::SetTrue, _) => bail!("`{name}` is true or false"),
        (action, DeValue::Array(items)) => {
            let texts =
                (items.iter().map(|it| text_of(name, it.get_ref()))).collect::<Result<Vec<_>>>()?;
            match action {
                ArgAction::Append => texts,
                _ if shape == "KINDS" => vec![texts.join(",")],
                _ => bail!("`{name}` takes one value, not a list"),
            }
        }
        _ => vec![text_of(name, value)?],
    };
    let alone = Arg::new("value")
        .long(name.to_owned())
        .value_name(shape.to_owned());
    let alone = Command::new("settings")
        .no_binary_name(true)
        .arg(alone.value_parser(arg.get_value_parser().clone()));
    let word = |text: String| {
        let mut word = OsString::from(format!("--{name}="));
        match shape {
            "FILE" | "FOLDER" if !text.is_empty() => word.push(folder.join(text)),
            _ => word.push(text),
        }
        let checked = alone.clone().try_get_matches_from([&word]);
        checked
            .map(|_| word)
            .map_err(|error| anyhow!(complaint(&error)))
    };
    texts.into_iter().map(word).collect()
}

fn text_of(name: &str, value: &DeValue<'_>) -> Result<String> {
    Ok(match value {
        DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            bail!("the value of `{name}` is not Unicode; save the file as UTF-8")
        }
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => {
            i128::from_str_radix(number.as_str(), number.radix())?.to_string()
        }
        DeValue::Float(number) => number.as_str().into(),
        _ => bail!("`{name}` takes a string or a number"),
    })
}

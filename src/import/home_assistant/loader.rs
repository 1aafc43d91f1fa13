//! Finds the `modbus:` hubs in a configuration, following includes and secrets only as far as they lead to those.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;

use crate::config::read_text;
use crate::import::yaml::{self, Node};

/// Where entities stood before Home Assistant 2021.4, each with `platform: modbus`.
const OLD_SECTIONS: [&str; 7] = ["sensor", "binary_sensor", "switch", "light", "fan", "climate", "cover"];
const MAX_DEPTH: usize = 16;
const MAX_FILES: usize = 1000;
const MAX_BYTES: usize = 16 << 20;

/// Reads the files of one Home Assistant configuration, within limits on their number, size and depth.
pub struct Loader {
    /// Where the search for `secrets.yaml` ends.
    root: PathBuf,
    uses_secrets: bool,
    secrets: IndexMap<PathBuf, Node>,
    files: usize,
    bytes: usize,
}

/// What a configuration has on Modbus.
#[derive(Default)]
pub struct Found {
    pub hubs: Vec<Node>,
    /// Each entity in the old style, with its section.
    pub old_entities: Vec<(&'static str, Node)>,
}

/// The file that a node came from, and how many includes led there.
#[derive(Clone)]
struct Origin {
    file: PathBuf,
    depth: usize,
}

impl Loader {
    /// Unless `uses_secrets`, no secret is even read.
    pub fn find(path: &Path, uses_secrets: bool) -> Result<Found, String> {
        let file = std::path::absolute(path).map_err(|error| error.to_string())?;
        let mut folders = file.ancestors().skip(1);
        let root = folders.clone().find(|folder| folder.join("configuration.yaml").exists()).or(folders.next());
        let root = root.unwrap_or(&file).to_owned();
        let mut loader = Self { root, uses_secrets, secrets: IndexMap::new(), files: 0, bytes: 0 };
        let (top, origin) = (loader.load(path)?, Origin { file, depth: 0 });
        // A file that `modbus: !include` names holds the hubs themselves.
        let is_hub = |node: &Node| node.get("type").is_some() && node.get("port").is_some();
        if top.items().iter().any(is_hub) {
            return Ok(Found { hubs: loader.resolve(top, &origin)?.items().to_vec(), old_entities: Vec::new() });
        }
        let mut found = Found::default();
        loader.search(&top, &origin, &mut found)?;
        for (core, origin) in loader.follow(top.get("homeassistant").cloned().unwrap_or_default(), &origin)? {
            for (packages, origin) in loader.packages(core.get("packages").cloned().unwrap_or_default(), &origin)? {
                loader.search(&packages, &origin, &mut found)?;
            }
        }
        // A file for `!include_dir_merge_named` has each package's name at the top.
        if let (Node::Map(named), true) = (&top, found.hubs.is_empty()) {
            for (_, package) in named.iter().filter(|(name, _)| !["logger", "homeassistant"].contains(&name.as_str())) {
                loader.search(package, &origin, &mut found)?;
            }
        }
        Ok(found)
    }

    /// Looks through the top level of a configuration or a package.
    fn search(&mut self, sections: &Node, origin: &Origin, found: &mut Found) -> Result<(), String> {
        let Node::Map(sections) = sections else { return Ok(()) };
        for (key, block) in sections {
            let domain = key.split(' ').next().unwrap_or_default();
            if domain == "modbus" {
                found.hubs.extend(self.resolve(block.clone(), origin)?.items().iter().cloned());
            } else if let Some(section) = OLD_SECTIONS.into_iter().find(|section| *section == domain) {
                // These only give notes, so an include that cannot be read must not stop the import.
                for (block, _) in self.follow(block.clone(), origin).unwrap_or_default() {
                    for platform in block.items().iter().filter(|item| item.is_platform("modbus")) {
                        let list = ["registers", "coils", "inputs"].into_iter().filter_map(|key| platform.get(key));
                        let entities: Vec<&Node> = list.flat_map(Node::items).collect();
                        let entities = if entities.is_empty() { vec![platform] } else { entities };
                        found.old_entities.extend(entities.into_iter().map(|entity| (section, entity.clone())));
                    }
                }
            }
        }
        Ok(())
    }

    /// Each package's own map.
    fn packages(&mut self, node: Node, origin: &Origin) -> Result<Vec<(Node, Origin)>, String> {
        let is_one_a_file = matches!(&node, Node::Tagged(tag, _) if tag == "include_dir_named");
        let found = self.follow(node, origin)?;
        if is_one_a_file {
            return Ok(found);
        }
        let mut packages = Vec::new();
        for (named, origin) in found {
            let Node::Map(named) = named else { continue };
            for package in named.into_values() {
                packages.extend(self.follow(package, &origin)?);
            }
        }
        Ok(packages)
    }

    /// The contents of each file that an include names. Any other node stands for itself.
    fn follow(&mut self, node: Node, origin: &Origin) -> Result<Vec<(Node, Origin)>, String> {
        let (tag, path) = match &node {
            Node::Tagged(tag, argument) if tag.starts_with("include") => match &**argument {
                Node::Scalar(name) => (tag, origin.file.with_file_name("").join(name)),
                _ => return Err(format!("{}: !{tag} needs a path", origin.file.display())),
            },
            _ => return Ok(vec![(node, origin.clone())]),
        };
        if origin.depth >= MAX_DEPTH {
            return Err(format!("{}: includes lead in a circle, or more than {MAX_DEPTH} deep", origin.file.display()));
        }
        let files = if tag == "include" { vec![path] } else { self.yaml_files(&path, 0)? };
        files.into_iter().map(|file| Ok((self.load(&file)?, Origin { file, depth: origin.depth + 1 }))).collect()
    }

    /// Replaces every include and secret in `node` with what it stands for.
    fn resolve(&mut self, node: Node, origin: &Origin) -> Result<Node, String> {
        Ok(match node {
            Node::List(items) => {
                Node::List(items.into_iter().map(|item| self.resolve(item, origin)).collect::<Result<_, _>>()?)
            }
            Node::Map(map) => {
                let entries = map.into_iter().map(|(key, value)| Ok((key, self.resolve(value, origin)?)));
                Node::Map(yaml::merged(entries.collect::<Result<_, String>>()?))
            }
            Node::Tagged(ref tag, ref argument) => match (tag.as_str(), &**argument) {
                ("secret", Node::Scalar(name)) => {
                    Node::Secret(format!("!secret {name}"), self.secret(name, origin)?.map(Box::new))
                }
                ("env_var", Node::Scalar(words)) => {
                    let (name, default) = words.split_once(' ').map_or((words.as_str(), None), |(n, d)| (n, Some(d)));
                    let value = std::env::var(name).ok().or(default.map(str::to_owned)).filter(|_| self.uses_secrets);
                    Node::Secret(format!("!env_var {name}"), value.map(|text| Box::new(Node::Scalar(text))))
                }
                (tag @ ("include" | "include_dir_list" | "include_dir_merge_list"), _) => {
                    self.include(tag, node.clone(), origin)?
                }
                _ => {
                    return Err(format!(
                        "{}: the tag !{} has no meaning under `modbus:`",
                        origin.file.display(),
                        tag.escape_debug()
                    ));
                }
            },
            other => other,
        })
    }

    /// Reads the files that an include names, and joins them as its tag says.
    fn include(&mut self, tag: &str, node: Node, origin: &Origin) -> Result<Node, String> {
        let mut items = Vec::new();
        for (content, origin) in self.follow(node, origin)? {
            match (tag, self.resolve(content, &origin)?) {
                ("include", only_file) => return Ok(only_file),
                ("include_dir_merge_list", Node::List(list)) => items.extend(list),
                ("include_dir_merge_list", _) | (_, Node::Null) => {}
                (_, item) => items.push(item),
            }
        }
        Ok(Node::List(items))
    }

    fn secret(&mut self, name: &str, origin: &Origin) -> Result<Option<Node>, String> {
        if !self.uses_secrets {
            return Ok(None);
        }
        let folders = origin.file.ancestors().skip(1).take_while(|folder| folder.starts_with(&self.root));
        let files: Vec<PathBuf> =
            folders.chain([self.root.as_path()]).map(|folder| folder.join("secrets.yaml")).collect();
        for file in files.into_iter().filter(|file| file.exists()) {
            if !self.secrets.contains_key(&file) {
                let secrets = self.load(&file)?;
                self.secrets.insert(file.clone(), secrets);
            }
            if let Some(value) = self.secrets.get(&file).and_then(|secrets| secrets.get(name)) {
                return Ok(Some(value.clone()));
            }
        }
        Err(format!("{}: no secrets.yaml has `{}`", origin.file.display(), name.escape_debug()))
    }

    fn yaml_files(&mut self, folder: &Path, depth: usize) -> Result<Vec<PathBuf>, String> {
        let entries =
            std::fs::read_dir(folder).map_err(|error| format!("{}: cannot be read: {error}", folder.display()))?;
        let is_wanted = |entry: &std::fs::DirEntry| {
            !entry.file_name().to_string_lossy().starts_with('.') && entry.file_name() != "secrets.yaml"
        };
        let mut paths: Vec<PathBuf> = entries.flatten().filter(is_wanted).map(|entry| entry.path()).collect();
        paths.sort_unstable();
        let (folders, mut files): (Vec<_>, Vec<_>) = paths.into_iter().partition(|path| path.is_dir());
        files.retain(|file| file.extension().is_some_and(|extension| extension == "yaml"));
        for folder in folders.iter().filter(|_| depth < MAX_DEPTH) {
            self.count(folder, 0)?;
            files.extend(self.yaml_files(folder, depth + 1)?);
        }
        Ok(files)
    }

    fn count(&mut self, path: &Path, bytes: usize) -> Result<(), String> {
        (self.files, self.bytes) = (self.files + 1, self.bytes + bytes);
        let too_much =
            || format!("{}: more than {MAX_FILES} files or {} MiB are included", path.display(), MAX_BYTES >> 20);
        (self.files <= MAX_FILES && self.bytes <= MAX_BYTES).then_some(()).ok_or_else(too_much)
    }

    fn load(&mut self, path: &Path) -> Result<Node, String> {
        let about = |cause: String| format!("{}: {cause}", path.display());
        let text = read_text(path).map_err(about)?;
        self.count(path, text.len())?;
        yaml::parse(&text).map_err(about)
    }
}

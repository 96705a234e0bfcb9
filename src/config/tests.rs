use std::path::{Path, PathBuf};

use super::{Config, Rewritten, with_disk, with_disks_added, without_disk};

/// A folder with the directories a/0 to a/3 and b/0 to b/3, and a config.
struct Folder {
    _guard: tempfile::TempDir,
    root: PathBuf,
    config: PathBuf,
}

impl Folder {
    fn with(config: &str) -> Folder {
        let guard = tempfile::tempdir().unwrap();
        let root = guard.path().canonicalize().unwrap();
        for disk in (0..4).flat_map(|n| [format!("a/{n}"), format!("b/{n}")]) {
            std::fs::create_dir_all(root.join(disk)).unwrap();
        }
        std::fs::write(root.join("pool.toml"), config).unwrap();
        Folder {
            _guard: guard,
            config: root.join("pool.toml"),
            root,
        }
    }

    fn at(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// Saves an edit, and returns the text with `@` for the folder.
    fn save(&self, rewritten: crate::Result<Rewritten>) -> String {
        rewritten.unwrap().save().unwrap();
        let text = std::fs::read_to_string(&self.config).unwrap();
        text.replace(self.root.to_str().unwrap(), "@")
    }
}

fn load(config: &str) -> Result<Config, String> {
    Config::load(&Folder::with(config).config).map_err(|error| error.to_string())
}

const FIVE: &str = "code = 'complete:4'\ndisks = ['a/0', 'a/1', 'a/2', 'b/0', 'b/1']\n";

#[test]
fn a_spread_config_may_list_more_disks_than_slots() {
    let settings = load(&format!("{FIVE}spread = true\nreserve_disks = 1"))
        .unwrap()
        .settings;
    assert_eq!((settings.spread, settings.reserve_disks), (true, 1));
    assert_eq!(settings.zones, None);
    let config = load(&format!("{FIVE}spread = true\nzones = {{}}")).unwrap();
    assert_eq!(config.settings.zones, Some(Vec::new()));
    assert!(load("code = 'fano*2'\nspread = true\ndisks = ['a/*']\nzones.a = ['a/*']").is_ok());
}

#[test]
fn zones_match_as_text() {
    let folder = Folder::with(&format!(
        "{FIVE}spread = true\nspares = ['s']\n[zones]\none = ['./a/*']\ntwo = ['b/0/', 's']"
    ));
    let settings = Config::load(&folder.config).unwrap().settings;
    let zones = ["a/0", "a/later", "b/0", "s", "b/1", "a/0/deeper", "a"]
        .map(|disk| settings.zone_of(&folder.at(disk)).unwrap_or("none"));
    assert_eq!(zones, ["one", "one", "two", "two", "none", "none", "none"]);
    assert_eq!(settings.zone_of(Path::new("/")), None);
}

#[test]
fn senseless_spreading_is_refused_by_name() {
    let spread = |more: &str| format!("{FIVE}spread = true\n{more}");
    let many = Vec::from_iter((0..257).map(|disk| format!("d{disk}")));
    for (config, message) in [
        (FIVE.to_owned(), "lists 5; `spread = true`"),
        (spread("").replace(":4", ":6"), "6 disks or more, not 5"),
        (
            format!("code = 'fano'\nspread = true\ndisks = {many:?}"),
            "at most 256 disks",
        ),
        (
            "code = 'complete:4'\ndisks = ['a/*']\nreserve_disks = 1".to_owned(),
            "reserve_disks needs `spread = true`",
        ),
        (spread("reserve_disks = 256"), "below 256"),
        (spread("zones = { x = ['a/*'], y = ['*/0'] }"), "in zones"),
        (spread("zones = { x = ['a'] }"), "neither `disks` nor"),
        (spread("zones = { x = [] }"), "is empty"),
        (spread("zones = { '' = ['a/0'] }"), "needs a name"),
        (spread("zones = { x = [''] }"), "is not a path"),
        (
            spread("zones = { x = ['a/*'], y = ['b/*'] }")
                .replace("complete:4", "complete:3*2")
                .replace("'b/1'", "'b/1', 'a/3'"),
            "2 zones of 3 disks or more, one for each local group, but the zones have [4, 2]",
        ),
    ] {
        let error = load(&config).unwrap_err();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn adding_and_removing_disks_keeps_the_comments() {
    let folder = Folder::with(
        "code = 'complete:3' # small
disks = [
  'a/0', # top
  'a/1', # middle
  'a/2', # bottom
]
spares = ['b/0', 'b/1'] # cold

[zones] # shelves
left = ['a/0', 'a/2']
right = ['a/1']
",
    );
    let added = with_disks_added(&folder.config, &[folder.at("b/0"), folder.at("a/0")]);
    folder.save(added);
    assert_eq!(
        folder.save(without_disk(&folder.config, &folder.at("a/1"))),
        "code = 'complete:3' # small
disks = [
  'a/0', # top
  # middle
  'a/2', # bottom
  \"b/0\",
]
spares = ['b/1'] # cold
spread = true

[zones] # shelves
left = ['a/0', 'a/2']
"
    );
    let too_few = without_disk(&folder.config, &folder.at("a/0"));
    assert!(too_few.is_err_and(|error| error.to_string().contains("3 disks or more, not 2")));
}

#[test]
fn a_pattern_is_written_out_only_when_it_would_be_wrong() {
    let folder = Folder::with(
        "code = 'complete:3'\nspread = false # yet\ndisks = ['a/*']\nspares = ['b/[019]']\n",
    );
    let added = ["a/3", "a/unmade", "b/9"].map(|disk| folder.at(disk));
    let rewritten = with_disks_added(&folder.config, &added);
    assert_eq!(
        folder.save(rewritten),
        "code = 'complete:3'\nspread = true # yet\ndisks = ['a/*', \"b/9\"]\n\
         spares = [\"@/b/0\", \"@/b/1\"]\n"
    );
    let text = folder.save(without_disk(&folder.config, &folder.at("b/9")));
    assert!(text.contains("disks = ['a/*']\n"), "{text}");
    let text = folder.save(without_disk(&folder.config, &folder.at("a/1")));
    assert!(text.contains(r#"disks = ["@/a/0", "@/a/2", "@/a/3"]"#));
}

#[test]
fn a_replacement_joins_the_zone_of_the_old_disk_unless_it_has_a_zone() {
    let zones = "spread = true\nzones = { x = ['a/0', 'a/1'], y = ['b/*'] }";
    let folder = Folder::with(&format!("{FIVE}{zones}"));
    let replace = |old, new| with_disk(&folder.config, &folder.at(old), &folder.at(new));
    folder.save(replace("a/0", "a/3"));
    let text = folder.save(replace("a/1", "b/3"));
    assert!(text.contains(r#"{ x = ["@/a/3"], y = ['b/*'] }"#), "{text}");
}

//! Finds the stock servers and clients on PATH, or else installs conda-forge's builds under
//! `target/`, which needs no root. A missing peer fails its tests.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;

/// They take the same arguments.
const INSTALLERS: [&str; 3] = ["micromamba", "mamba", "conda"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Redis62,
    Redis70,
    Redis86,
    Valkey91,
}

impl Peer {
    pub fn server(self) -> OsString {
        let (product, version) = self.identity();
        self.program("server", &format!("{product}-{version}"))
    }

    pub fn client(self) -> OsString {
        let (product, version) = self.identity();
        self.program("cli", &format!("{product}-cli-{version}"))
    }

    fn identity(self) -> (&'static str, &'static str) {
        match self {
            Self::Redis62 => ("redis", "6.2"),
            Self::Redis70 => ("redis", "7.0"),
            Self::Redis86 => ("redis", "8.6"),
            Self::Valkey91 => ("valkey", "9.1"),
        }
    }

    fn program(self, role: &str, versioned_name: &str) -> OsString {
        let name = format!("{}-{role}", self.identity().0);
        let on_path = [versioned_name, &name].map(OsString::from);
        on_path.into_iter().find(|program| self.is_version_of(program)).unwrap_or_else(|| {
            let program = self.install(versioned_name).join("bin").join(name).into_os_string();
            assert!(self.is_version_of(&program), "{program:?} does not run; put a `{versioned_name}` on PATH");
            program
        })
    }

    fn is_version_of(self, program: &OsStr) -> bool {
        let Ok(output) = Command::new(program).arg("--version").output() else { return false };
        let series = format!("{}.", self.identity().1);
        String::from_utf8_lossy(&output.stdout).split([' ', '=']).any(|word| word.starts_with(&series))
    }

    /// Installs it once, even with many tests asking at the same time.
    fn install(self, alternative: &str) -> PathBuf {
        let (product, version) = self.identity();
        let peers = Path::new(env!("CARGO_TARGET_TMPDIR")).join("peers");
        fs::create_dir_all(&peers).unwrap();
        let lock = File::create(peers.join("lock")).unwrap();
        lock.lock().unwrap();

        let prefix = peers.join(format!("{product}-{version}"));
        let complete = prefix.join("complete");
        if complete.exists() {
            return prefix;
        }
        if prefix.exists() {
            fs::remove_dir_all(&prefix).unwrap();
        }
        let package = format!("{product}-server={version}");
        let create = |installer| {
            let arguments = ["create", "--yes", "--override-channels", "--channel=conda-forge", &package, "--prefix"];
            match Command::new(installer).args(arguments).arg(&prefix).output() {
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                outcome => Some(outcome.unwrap()),
            }
        };
        let Some(output) = INSTALLERS.into_iter().find_map(create) else {
            panic!("this test needs one of {INSTALLERS:?} to install {package}, or else a `{alternative}` on PATH");
        };
        assert!(output.status.success(), "installing {package} failed: {}", String::from_utf8_lossy(&output.stderr));
        File::create(complete).unwrap();
        prefix
    }
}

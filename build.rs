//! Embeds the built-in recipes, and lays out a release binary so that less of it is resident.

use std::fmt::Write;
use std::path::{Path, PathBuf};

type Outcome = Result<(), Box<dyn std::error::Error>>;

fn main() -> Outcome {
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    gather_used_code(&out.join("layout.ld"))?;
    embed_recipes(&out.join("recipes.rs"))
}

/// The kernel maps a program 64 KiB at a time, so code that is seldom run is resident all the same if it lies among
/// the rest. Only with the default linker: GNU ld and lld read this script, but mold and gold do not.
fn gather_used_code(script: &Path) -> Outcome {
    let variable = |name| std::env::var(name).unwrap_or_default();
    let own_linker = variable("CARGO_ENCODED_RUSTFLAGS").contains("link")
        || !(variable("RUSTC_LINKER") + &variable("MOLD_PATH")).is_empty();
    if variable("PROFILE") != "release" || !variable("TARGET").ends_with("linux-gnu") || own_linker {
        return Ok(());
    }
    println!("cargo::rerun-if-changed=layout.txt");
    let mut sections = String::new();
    for name in std::fs::read_to_string("layout.txt")?.lines().filter(|line| !line.starts_with('#')) {
        writeln!(sections, "*(.text.{name} .text.unlikely.{name})")?;
    }
    std::fs::write(script, format!("SECTIONS {{ .text.used : {{\n{sections}}} }} INSERT BEFORE .text;\n"))?;
    println!("cargo::rustc-link-arg-bins=-T{}", script.display());
    Ok(())
}

/// Adding a built-in recipe is adding a file.
fn embed_recipes(source: &Path) -> Outcome {
    println!("cargo::rerun-if-changed=config/recipes");
    let mut names = Vec::new();
    for entry in std::fs::read_dir("config/recipes")? {
        names.extend(entry?.file_name().to_string_lossy().strip_suffix(".toml").map(str::to_owned));
    }
    names.sort();
    let mut list = String::from("[");
    for name in names {
        let text = format!(r#"include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/config/recipes/{name}.toml"))"#);
        writeln!(list, "({name:?}, {text}),")?;
    }
    Ok(std::fs::write(source, list + "]")?)
}

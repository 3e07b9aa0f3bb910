//! Embeds the built-in recipes, and lays out a release binary so that less of it is resident.

use std::fmt::Write;
use std::path::PathBuf;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    gather_seldom_code();
    embed_recipes()
}

/// Only with the default linker: GNU ld and lld read this script, but mold and gold do not.
fn gather_seldom_code() {
    let variable = |name| std::env::var(name).unwrap_or_default();
    let own_linker = variable("CARGO_ENCODED_RUSTFLAGS").contains("link")
        || !(variable("RUSTC_LINKER") + &variable("MOLD_PATH")).is_empty();
    if variable("PROFILE") == "release" && variable("TARGET").ends_with("linux-gnu") && !own_linker {
        println!("cargo::rerun-if-changed=seldom.ld");
        println!("cargo::rustc-link-arg-bins=-T{}/seldom.ld", variable("CARGO_MANIFEST_DIR"));
    }
}

/// Adding a built-in recipe is adding a file.
fn embed_recipes() -> Result<(), Box<dyn std::error::Error>> {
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
    Ok(std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("recipes.rs"), list + "]")?)
}

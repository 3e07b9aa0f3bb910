//! Embeds `config/recipes/`, so that adding a built-in recipe is adding a file.

use std::fmt::Write;
use std::path::PathBuf;

fn main() -> Result<(), Box<dyn std::error::Error>> {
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

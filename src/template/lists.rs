//! The canonical forms of parameters and headers that signatures cover.

use http::HeaderMap;

use crate::escape;

/// How `sorted_params` writes a query or a form.
pub struct ParamStyle {
    between: String,
    separator: String,
    escape: bool,
    lower: bool,
    merge: bool,
    bare: bool,
}

impl ParamStyle {
    /// From the call's arguments after the first.
    pub fn new(words: &[String]) -> Result<Self, String> {
        const OPTIONS: [&str; 4] = ["escape", "lower", "merge", "bare"];
        let [between, separator, options @ ..] = words else { return Err("two separators are needed".into()) };
        if options.iter().any(|option| !OPTIONS.contains(&option.as_str())) {
            return Err(format!("the options of `sorted_params` are '{}'", OPTIONS.join("', '")));
        }
        let [escape, lower, merge, bare] = OPTIONS.map(|name| options.iter().any(|option| option == name));
        Ok(Self { between: between.clone(), separator: separator.clone(), escape, lower, merge, bare })
    }

    pub fn write(&self, list: &[u8]) -> Vec<u8> {
        let spell = |bytes: &[u8]| if self.escape { escape::encode(bytes).as_bytes().to_vec() } else { bytes.to_vec() };
        let name = |name: &[u8]| if self.lower { spell(&name.to_ascii_lowercase()) } else { spell(name) };
        let mut pairs: Vec<_> = escape::pairs(list).map(|(key, value)| (name(&key), spell(&value))).collect();
        pairs.sort();
        pairs.dedup_by(|next, kept| {
            let merged = self.merge && next.0 == kept.0;
            if merged {
                kept.1.push(b',');
                kept.1.append(&mut next.1);
            }
            merged
        });
        let item = |(name, value): (Vec<u8>, Vec<u8>)| {
            if self.bare && value.is_empty() { name } else { [&name, self.between.as_bytes(), &value].concat() }
        };
        pairs.into_iter().map(item).collect::<Vec<_>>().join(self.separator.as_bytes())
    }
}

/// How `canonical_headers` joins its lines.
pub struct HeaderList {
    separator: String,
}

impl HeaderList {
    pub fn new(separator: &str) -> Self {
        Self { separator: separator.to_owned() }
    }

    pub fn write(&self, names: &str, headers: &HeaderMap) -> Vec<u8> {
        let mut chosen = Vec::new();
        for name in names.split([',', ':', ' ']).filter(|name| !name.is_empty()) {
            let Some(prefix) = name.strip_suffix('*').map(str::to_ascii_lowercase) else {
                chosen.push(name);
                continue;
            };
            let first = chosen.len();
            chosen.extend(headers.keys().map(http::HeaderName::as_str).filter(|name| name.starts_with(&prefix)));
            chosen[first..].sort_unstable();
        }
        let line = |name: &str| {
            let values: Vec<&[u8]> = headers.get_all(name).iter().map(|value| value.as_bytes().trim_ascii()).collect();
            (!values.is_empty()).then(|| [name.as_bytes(), b":", &values.join(&b',')].concat())
        };
        chosen.into_iter().filter_map(line).collect::<Vec<_>>().join(self.separator.as_bytes())
    }
}

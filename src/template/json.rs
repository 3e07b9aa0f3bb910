//! JSON with templates in it, JWTs made from it, and values read out of JSON.

use serde_json::{Map, Value as JsonValue};
use serde_json_path::JsonPath;

use super::expr::Op;
use super::{Error, Eval, Expr, Reads, Value};
use crate::crypto::{self, SigningKey};

pub enum Json {
    Literal(JsonValue),
    Template(Expr),
    List(Vec<Json>),
    Object(Vec<(String, Json)>),
}

pub struct Jwt {
    pub key: SigningKey,
    pub header: Json,
    pub claims: Json,
}

impl Json {
    pub fn render(&self, eval: &Eval<'_>) -> Result<JsonValue, Error> {
        Ok(match self {
            Self::Literal(value) => value.clone(),
            Self::Template(template) => match eval.value(template)? {
                Value::Int(int) => int.into(),
                Value::Bool(yes) => yes.into(),
                other => other.text()?.into(),
            },
            Self::List(items) => items.iter().map(|item| item.render(eval)).collect::<Result<_, _>>()?,
            Self::Object(_) => self.render_object(eval)?.into(),
        })
    }

    pub fn render_object(&self, eval: &Eval<'_>) -> Result<Map<String, JsonValue>, Error> {
        let Self::Object(fields) = self else { return Ok(Map::new()) };
        fields.iter().map(|(name, value)| Ok((name.clone(), value.render(eval)?))).collect()
    }

    pub fn templates(&self) -> Vec<&Expr> {
        match self {
            Self::Literal(_) => Vec::new(),
            Self::Template(template) => vec![template],
            Self::List(items) => items.iter().flat_map(Self::templates).collect(),
            Self::Object(fields) => fields.iter().flat_map(|(_, value)| value.templates()).collect(),
        }
    }

    pub fn reads(&self) -> Reads {
        self.templates().iter().fold(Reads::NOTHING, |all, template| all.and(template.reads()))
    }
}

impl Jwt {
    pub fn into_expr(self) -> Expr {
        let operands: Vec<Expr> = [&self.header, &self.claims].into_iter().flat_map(Json::templates).cloned().collect();
        let mut jwt = Expr::over(&operands, Op::Jwt(self));
        jwt.facts.secret = true;
        jwt
    }

    /// Signs the claims, followed by those of `more` that they do not set.
    pub fn mint(&self, eval: &Eval<'_>, more: &[(&str, JsonValue)]) -> Result<String, Error> {
        let mut claims = self.claims.render_object(eval)?;
        for (name, value) in more {
            claims.entry(*name).or_insert_with(|| value.clone());
        }
        Ok(crypto::jwt(&self.key, self.header.render_object(eval)?, &claims)?)
    }
}

impl Expr {
    /// If this is a JWT, the single values in its header and claims, under names such as `claims.iss`.
    pub fn jwt_fields(&self) -> Vec<(String, Expr)> {
        let jwt = match &*self.op {
            Op::Once(_, inner) => return inner.jwt_fields(),
            Op::Jwt(jwt) => jwt,
            _ => return Vec::new(),
        };
        let mut found = Vec::new();
        for (part, json) in [("header", &jwt.header), ("claims", &jwt.claims)] {
            let Json::Object(fields) = json else { continue };
            found.extend(fields.iter().filter_map(|(name, value)| match value {
                Json::Template(value) => Some((format!("{part}.{name}"), value.clone())),
                _ => None,
            }));
        }
        found
    }
}

pub fn json_path(text: &str) -> Result<JsonPath, String> {
    // The parser recurses, and backtracks, on each bracket that is open.
    let depths = text.bytes().scan(0i32, |depth, byte| {
        *depth += i32::from(matches!(byte, b'(' | b'[')) - i32::from(matches!(byte, b')' | b']'));
        *depth = (*depth).max(0);
        Some(*depth)
    });
    if text.len() > 256 || depths.max() > Some(4) {
        return Err("this JSONPath is too long or too deeply nested".into());
    }
    JsonPath::parse(text).map_err(|error| format!("not a JSONPath such as '$.data.token': {error}"))
}

/// The first match. Null counts as missing, and an object or a list is its JSON text.
pub(super) fn pick(json: Option<&JsonValue>, path: &JsonPath, written: &str) -> Result<Value<'static>, Error> {
    match json.and_then(|json| path.query(json).first()) {
        None | Some(JsonValue::Null) => Err(Error::Missing(format!("`{written}`"))),
        Some(JsonValue::String(text)) => Ok(text.clone().into()),
        Some(JsonValue::Bool(yes)) => Ok(Value::Bool(*yes)),
        Some(other) => Ok(other.as_i64().map_or_else(|| other.to_string().into(), Value::Int)),
    }
}

//! OpenTelemetry traces: one span a request, set up by the standard `OTEL_*` variables.

#[cfg(feature = "otel")]
mod export;
#[cfg(feature = "otel")]
mod span;

#[cfg(not(feature = "otel"))]
pub use self::absent::{Span, Tracer};
#[cfg(feature = "otel")]
pub use self::span::{Span, Tracer};

/// Whether the environment asks for traces. Unlike in an SDK, they are off until it does.
fn wanted() -> bool {
    let disabled = variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let exporters = variable("OTEL_TRACES_EXPORTER");
    !disabled && exporters.map_or_else(|| otlp_setting("ENDPOINT").is_some(), |names| lists(&names, "otlp"))
}

/// One of the exporter's settings; the variable for traces beats the general one.
fn otlp_setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn lists(names: &str, wanted: &str) -> bool {
    names.split(',').any(|name| name.trim().eq_ignore_ascii_case(wanted))
}

#[cfg(not(feature = "otel"))]
mod absent {
    use http::HeaderMap;

    use crate::telemetry::Visit;

    pub struct Tracer;
    pub enum Span {}

    impl Tracer {
        pub fn from_env() -> Self {
            if super::wanted() {
                tracing::warn!(reason = "this build lacks the `otel` feature", "traces are off");
            }
            Self
        }

        pub fn start(&self, _: &HeaderMap) -> Option<Span> {
            None
        }

        pub fn flush(&self) {}
    }

    impl Span {
        pub fn inject(&self, _: &mut HeaderMap) {}

        pub fn end(self, _: &Visit<'_>) {}
    }
}

//! Sends spans to a collector, as OTLP over HTTP. The SDK batches them on a thread of its own.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use opentelemetry::{Key, KeyValue};
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;

use super::otlp_setting;
use crate::message::{Held, Outgoing};
use crate::runtime;
use crate::upstream::{self, Spellings, Tls};
use crate::url::Url;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// The SDK reads the endpoint, headers, sampler, batch sizes and resource from the environment itself.
pub(super) fn provider() -> Result<SdkTracerProvider, String> {
    if otlp_setting("PROTOCOL").is_some_and(|protocol| protocol != "http/protobuf") {
        return Err("OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf (a collector's port 4318)".into());
    }
    // Checked here because the SDK's message would repeat a password in it.
    if let Some(endpoint) = otlp_setting("ENDPOINT") {
        Url::parse(&endpoint).map_err(|error| format!("OTEL_EXPORTER_OTLP_ENDPOINT: {error}"))?;
    }
    let timeout = otlp_setting("TIMEOUT").and_then(|millis| millis.parse().ok()).filter(|&millis| millis > 0);
    let timeout = timeout.map_or(DEFAULT_TIMEOUT, Duration::from_millis);
    let collector = Collector { tls: tls()?, timeout, failing: AtomicBool::new(false) };
    let exporter = SpanExporter::builder().with_http().with_protocol(Protocol::HttpBinary).with_timeout(timeout);
    let exporter = exporter.with_http_client(collector).build().map_err(|error| error.to_string())?;
    Ok(SdkTracerProvider::builder().with_resource(resource()).with_batch_exporter(exporter).build())
}

fn resource() -> Resource {
    let detected = Resource::builder().build();
    let name = detected.get(&Key::new("service.name"));
    if name.is_some_and(|name| !name.as_str().starts_with("unknown_service")) {
        return detected;
    }
    let version = KeyValue::new("service.version", env!("CARGO_PKG_VERSION"));
    Resource::builder().with_service_name("credlane").with_attribute(version).build()
}

fn tls() -> Result<Tls, String> {
    let roots = pem_file("CERTIFICATE", upstream::certificates)?.unwrap_or_default();
    let identity = match pem_file("CLIENT_CERTIFICATE", upstream::certificates)? {
        Some(chain) => {
            let identity = pem_file("CLIENT_KEY", |key| upstream::certified_key(chain, key))?;
            Some(identity.ok_or("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE needs OTEL_EXPORTER_OTLP_CLIENT_KEY")?)
        }
        None => None,
    };
    Ok(Tls::new(roots, identity))
}

fn pem_file<T>(setting: &str, parse: impl FnOnce(&[u8]) -> Result<T, String>) -> Result<Option<T>, String> {
    let read = |path| std::fs::read(path).map_err(|error| error.to_string()).and_then(|pem| parse(&pem));
    otlp_setting(setting).map(read).transpose().map_err(|error| format!("OTEL_EXPORTER_OTLP_{setting}: {error}"))
}

struct Collector {
    tls: Tls,
    timeout: Duration,
    /// So that an outage is logged once.
    failing: AtomicBool,
}

#[async_trait::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let reply = self.send(request);
        let problem = match &reply {
            Ok(reply) if reply.status().is_success() => None,
            Ok(reply) => Some(format!("the collector answered {}", reply.status())),
            Err(error) => Some(error.to_string()),
        };
        match (self.failing.swap(problem.is_some(), Relaxed), problem) {
            (false, Some(reason)) => tracing::warn!(reason, "traces cannot be sent"),
            (true, None) => tracing::info!("traces are being sent again"),
            _ => {}
        }
        reply
    }
}

impl Collector {
    /// Blocks: the SDK's thread has no runtime, and nothing else to do meanwhile.
    fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let (head, body) = request.into_parts();
        let Url { origin, target } = Url::parse(&head.uri.to_string())?;
        let mut call = Outgoing { method: head.method, origin: &origin, target, headers: head.headers, body: None };
        call.set_body(Held::new(vec![body], None));
        Ok(runtime::block_on(upstream::fetch(call, &self.tls, &Spellings::default(), self.timeout))??)
    }
}

impl fmt::Debug for Collector {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Collector")
    }
}

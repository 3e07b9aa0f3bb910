//! Whom an outgoing connection trusts, and the certificate that it shows.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, Weak};

use rustls::ClientConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls_platform_verifier::Verifier;
use sha2::{Digest, Sha256};
use tokio::sync::OnceCell;

use crate::lock::Locked;

/// Equal settings are one value, so that routes share the parsed roots and a reload keeps its pools.
#[derive(Clone)]
pub struct Tls(Arc<Settings>);

struct Settings {
    digest: [u8; 32],
    roots: Vec<CertificateDer<'static>>,
    identity: Option<Arc<CertifiedKey>>,
    /// Made at the first connection: reading the system's roots would slow the start.
    config: OnceCell<Arc<ClientConfig>>,
}

static KNOWN: LazyLock<Mutex<HashMap<[u8; 32], Weak<Settings>>>> = LazyLock::new(Mutex::default);

impl Tls {
    /// Trusts the system's roots and `roots`.
    pub fn new(roots: Vec<CertificateDer<'static>>, identity: Option<Arc<CertifiedKey>>) -> Self {
        let mut hash = Sha256::new();
        roots.iter().for_each(|root| hash.update(root));
        hash.update(b"identity");
        identity.iter().flat_map(|key| &key.cert).for_each(|cert| hash.update(cert));
        let digest = hash.finalize().into();
        let mut known = KNOWN.locked();
        if let Some(settings) = known.get(&digest).and_then(Weak::upgrade) {
            return Self(settings);
        }
        known.retain(|_, settings| settings.strong_count() > 0);
        let settings = Arc::new(Settings { digest, roots, identity, config: OnceCell::new() });
        known.insert(digest, Arc::downgrade(&settings));
        Self(settings)
    }

    pub fn system() -> Self {
        Self::new(Vec::new(), None)
    }

    pub fn digest(&self) -> [u8; 32] {
        self.0.digest
    }

    /// The client certificate, if there is one.
    pub fn certificate(&self) -> Option<&[u8]> {
        self.0.identity.as_ref()?.cert.first().map(AsRef::as_ref)
    }

    pub(super) async fn config(&self) -> Result<Arc<ClientConfig>, String> {
        let settings = self.0.clone();
        let build = || async {
            let built = tokio::task::spawn_blocking(move || settings.build()).await;
            built.map_err(|error| error.to_string())?.map_err(|error| format!("cannot load trusted roots: {error}"))
        };
        self.0.config.get_or_try_init(build).await.cloned()
    }
}

impl Settings {
    fn build(&self) -> Result<Arc<ClientConfig>, rustls::Error> {
        let verifier = Verifier::new_with_extra_roots(self.roots.clone(), provider())?;
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous() // rustls's name for any verifier but its own; this one is the platform's
            .with_custom_certificate_verifier(Arc::new(verifier));
        Ok(Arc::new(match &self.identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.clone()))),
            None => builder.with_no_client_auth(),
        }))
    }
}

pub fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    PROVIDER.clone()
}

/// Every certificate in a PEM file; at least one.
pub fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    let found = found.map_err(|_| "it is not whole, valid PEM")?;
    if found.is_empty() {
        return Err("it holds no PEM certificate (`openssl x509 -inform der` converts a binary one)".into());
    }
    match found.iter().position(|cert| rustls::RootCertStore::empty().add(cert.clone()).is_err()) {
        Some(index) => Err(format!("certificate {} in it is damaged", index + 1)),
        None => Ok(found),
    }
}

/// Pairs a chain with its private key, which must match the first certificate.
pub fn certified_key(chain: Vec<CertificateDer<'static>>, key_pem: &[u8]) -> Result<Arc<CertifiedKey>, String> {
    let key = PrivateKeyDer::from_pem_slice(key_pem)
        .map_err(|_| "it holds no whole, unencrypted PEM private key (PKCS#1, PKCS#8 or SEC1)")?;
    CertifiedKey::from_der(chain, key, &provider()).map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => "the key does not belong to the certificate".into(),
        other => format!("the key cannot be used: {other}"),
    })
}

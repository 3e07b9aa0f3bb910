//! A certificate authority that lives as long as one test.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::Transport;

pub struct Ca(CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key, in PEM.
pub struct Identity {
    pub cert: String,
    pub key: String,
    pub der: Vec<u8>,
}

impl Ca {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, format!("stand-in CA {}", fastrand::u32(..)));
        Self(CertifiedIssuer::self_signed(params, new_key()).expect("a certificate"))
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self, names: &[&str]) -> Identity {
        let names: Vec<_> = names.iter().map(|name| name.to_string()).collect();
        let key = new_key();
        let cert = CertificateParams::new(names).and_then(|params| params.signed_by(&key, &self.0));
        let cert = cert.expect("a certificate");
        Identity { cert: cert.pem(), key: key.serialize_pem(), der: cert.der().to_vec() }
    }

    /// TLS for a server on loopback that offers `protocols` by ALPN. A client may show a certificate from this CA.
    pub fn transport(&self, protocols: &[&str]) -> Transport {
        self.transport_as(&["localhost", "127.0.0.1"], protocols)
    }

    /// As `transport`, with a certificate for `names`.
    pub fn transport_as(&self, names: &[&str], protocols: &[&str]) -> Transport {
        let identity = self.issue(names);
        let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes()).expect("a key");
        let clients = WebPkiClientVerifier::builder_with_provider(roots(&self.pem()), provider());
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("TLS versions")
            .with_client_cert_verifier(clients.allow_unauthenticated().build().expect("a verifier"))
            .with_single_cert(vec![identity.der.into()], key)
            .expect("a matching key");
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
        Transport::Tls(Arc::new(config))
    }
}

pub(super) fn trusting(ca_pem: &str, protocol: &str) -> Arc<ClientConfig> {
    let mut config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("TLS versions")
        .with_root_certificates(roots(ca_pem))
        .with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    Arc::new(config)
}

fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).expect("a key")
}

fn roots(pem: &str) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
    Arc::new(roots)
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

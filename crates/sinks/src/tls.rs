//! Certificates and keys from PEM files, for Kafka and for the sensor's own page.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore};

use crate::error::Error;
use crate::settings::TlsFiles;

pub fn provider() -> Arc<CryptoProvider> {
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but aws-lc takes minutes to build")]
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The parser's own errors can quote the file, which may be a key.
fn unusable(path: &Path, what: &str, error: &pem::Error) -> Error {
    // What is no path may be the key itself, under the wrong name.
    let name = if path.to_string_lossy().contains("-----") { "a file".into() } else { path.to_string_lossy() };
    Error::Secret(match error {
        pem::Error::Io(cause) => format!("cannot read {name} ({cause}): it must be readable by the sensor's user"),
        _ => format!("{name} holds no {what} in PEM form"),
    })
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = all.and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) });
    all.map_err(|error| unusable(path, "certificate", &error))
}

/// A chain of certificates, with the key of its first.
pub fn identity(chain: &Path, key: &Path) -> Result<CertifiedKey, Error> {
    let secret = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(key, "unencrypted private key", &error))?;
    CertifiedKey::from_der(certificates(chain)?, secret, &provider()).map_err(|error| {
        let (chain, key) = (chain.display(), key.display());
        Error::Secret(format!("{key} cannot be used with the first certificate in {chain} ({error}): name a pair"))
    })
}

pub(crate) fn client(files: &TlsFiles) -> Result<ClientConfig, Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &files.authorities {
        Some(path) => certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    if roots.is_empty() {
        return Err(Error::Secret("there is no authority to trust: name the brokers' with `ca-file`".to_owned()));
    }
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| Error::Secret(error.to_string()))?.with_root_certificates(roots);
    Ok(match &files.identity {
        Some((chain, key)) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity(chain, key)?)))
        }
        None => builder.with_no_client_auth(),
    })
}

//! A certificate authority that lives for one test.

use openssl::asn1::Asn1Time;
use openssl::bn::BigNum;
use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::ssl::{SslAcceptor, SslAcceptorBuilder, SslMethod, SslVerifyMode};
use openssl::symm::Cipher;
use openssl::x509::extension::{
    AuthorityKeyIdentifier, BasicConstraints, CrlNumber, SubjectAlternativeName,
};
use openssl::x509::{X509, X509CrlBuilder, X509Name, X509RevokedBuilder};

pub struct Identity {
    certificate: X509,
    key: PKey<Private>,
}

impl Identity {
    pub fn authority() -> Self {
        Self::make(&format!("authority {}", rand::random::<u32>()), None)
    }

    /// `host` is a name or an IP address.
    pub fn issue(&self, host: &str) -> Self {
        Self::make(host, Some(self))
    }

    pub fn certificate_pem(&self) -> Vec<u8> {
        self.certificate.to_pem().unwrap()
    }

    pub fn key_pem(&self) -> Vec<u8> {
        self.key.private_key_to_pem_pkcs8().unwrap()
    }

    pub fn encrypted_key_pem(&self, passphrase: &str) -> Vec<u8> {
        let cipher = Cipher::aes_128_cbc();
        self.key.private_key_to_pem_pkcs8_passphrase(cipher, passphrase.as_bytes()).unwrap()
    }

    /// A revocation list that names one certificate, and its file's name in a hashed folder.
    pub fn revoke(&self, issued: &Self) -> (Vec<u8>, String) {
        let now = Asn1Time::days_from_now(0).unwrap();
        let mut entry = X509RevokedBuilder::new().unwrap();
        entry.set_serial_number(issued.certificate.serial_number()).unwrap();
        entry.set_revocation_date(&now).unwrap();

        let mut list = X509CrlBuilder::new().unwrap();
        list.set_issuer_name(self.certificate.subject_name()).unwrap();
        list.set_last_update(&now).unwrap();
        list.set_next_update(&Asn1Time::days_from_now(1).unwrap()).unwrap();
        list.add_revoked(entry.build()).unwrap();
        let blank = X509::builder().unwrap();
        let context = blank.x509v3_context(Some(&self.certificate), None);
        let signer = AuthorityKeyIdentifier::new().issuer(true).build(&context).unwrap();
        list.append_extension(signer).unwrap();
        let number = CrlNumber::new(BigNum::from_u32(1).unwrap()).unwrap();
        list.append_extension(number.build().unwrap()).unwrap();
        list.sign(&self.key, MessageDigest::sha256()).unwrap();
        let name = format!("{:08x}.r0", self.certificate.subject_name_hash());
        (list.build().unwrap().to_pem().unwrap(), name)
    }

    /// An HTTPS client that trusts this authority alone.
    pub fn trusting(&self) -> reqwest::blocking::ClientBuilder {
        let root = reqwest::Certificate::from_pem(&self.certificate_pem()).unwrap();
        reqwest::blocking::Client::builder().no_proxy().tls_certs_only([root])
    }

    pub fn acceptor(&self) -> SslAcceptor {
        self.server().build()
    }

    /// Requires of each client a certificate from `authority`.
    pub fn acceptor_of_clients(&self, authority: &Self) -> SslAcceptor {
        let mut builder = self.server();
        builder.cert_store_mut().add_cert(authority.certificate.clone()).unwrap();
        builder.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
        builder.build()
    }

    fn server(&self) -> SslAcceptorBuilder {
        let mut builder = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls()).unwrap();
        builder.set_certificate(&self.certificate).unwrap();
        builder.set_private_key(&self.key).unwrap();
        builder
    }

    fn make(host: &str, issuer: Option<&Self>) -> Self {
        let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
        let key = PKey::from_ec_key(EcKey::generate(&curve).unwrap()).unwrap();
        let mut name = X509Name::builder().unwrap();
        name.append_entry_by_nid(Nid::ORGANIZATIONNAME, host).unwrap();
        let name = name.build();

        let mut builder = X509::builder().unwrap();
        builder.set_version(2).unwrap();
        builder
            .set_serial_number(
                &BigNum::from_u32(rand::random()).unwrap().to_asn1_integer().unwrap(),
            )
            .unwrap();
        builder.set_subject_name(&name).unwrap();
        builder
            .set_issuer_name(issuer.map_or(&name, |issuer| issuer.certificate.subject_name()))
            .unwrap();
        builder.set_pubkey(&key).unwrap();
        builder.set_not_before(&Asn1Time::days_from_now(0).unwrap()).unwrap();
        builder.set_not_after(&Asn1Time::days_from_now(1).unwrap()).unwrap();
        let (mut names, context) =
            (SubjectAlternativeName::new(), builder.x509v3_context(None, None));
        let extension = match issuer {
            None => BasicConstraints::new().critical().ca().build(),
            Some(_) if host.parse::<std::net::IpAddr>().is_ok() => names.ip(host).build(&context),
            Some(_) => names.dns(host).build(&context),
        };
        builder.append_extension(extension.unwrap()).unwrap();
        builder.sign(issuer.map_or(&key, |issuer| &issuer.key), MessageDigest::sha256()).unwrap();
        Self { certificate: builder.build(), key }
    }
}

"""The coordinator's TLS certificate, and the authority that the nodes trust for it."""

import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from flwr_vertical_gmm.deploy.address import LOOPBACK, Address
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.layout import iso

_LIFETIME = timedelta(days=3650)
_WARNING_SECONDS = 30 * 86_400
RENEW = "For a new certificate, run `vgmm coordinator renew`."


class Certificates(NamedTuple):
    """All in PEM."""

    authority: bytes
    server: bytes
    server_key: bytes


def issue(address: Address) -> Certificates:
    """The authority's key is thrown away, so that it can never vouch for another server."""
    signer, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    issuer, now = _name("vgmm authority"), datetime.now(UTC)

    def signed(
        subject: x509.Name, public: ec.EllipticCurvePublicKey, *extensions: x509.ExtensionType
    ) -> bytes:
        builder = x509.CertificateBuilder(
            issuer,
            subject,
            public,
            x509.random_serial_number(),
            now - timedelta(1),
            now + _LIFETIME,
        )
        for extension in (
            x509.SubjectKeyIdentifier.from_public_key(public),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
            *extensions,
        ):
            critical = isinstance(extension, x509.BasicConstraints | x509.KeyUsage)
            builder = builder.add_extension(extension, critical)
        return builder.sign(signer, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    own = x509.IPAddress(address.ip) if address.ip else x509.DNSName(address.host)
    hosts = dict.fromkeys([own, x509.IPAddress(ip_address(LOOPBACK))])
    return Certificates(
        signed(issuer, signer.public_key(), x509.BasicConstraints(True, 0), _usage(authority=True)),
        signed(
            _name("vgmm coordinator"),
            key.public_key(),
            x509.BasicConstraints(False, None),
            _usage(authority=False),
            x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]),
            x509.SubjectAlternativeName(hosts),
        ),
        key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        ),
    )


def plain_pem(content: bytes) -> bytes:
    """The certificates in `content`, without whatever else it holds."""
    found = x509.load_pem_x509_certificates(content)
    return b"".join(each.public_bytes(serialization.Encoding.PEM) for each in found)


def read_authority(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return plain_pem(file.read(1 << 20))
    except ValueError:
        raise InputError(f"{path} is not a certificate. Ask the coordinator for ca.crt.") from None


def trusting(authority: Path) -> ssl.SSLContext:
    return ssl.create_default_context(cadata=read_authority(authority).decode())


def fault_behind(error: BaseException) -> ssl.SSLCertVerificationError | None:
    """Why a connection did not accept a certificate, if that is what `error` comes from."""
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return cause
        cause = cause.__cause__ or cause.__context__
    return None


def expiry_of(server: bytes, authority: Path) -> int:
    """When a server's certificate in DER stops being accepted, in seconds since 1970."""
    trusted = x509.load_pem_x509_certificates(read_authority(authority))
    end = min(
        x509.load_der_x509_certificate(server).not_valid_after_utc,
        max(each.not_valid_after_utc for each in trusted),
    )
    return int(end.timestamp())


def served_by(address: Address, timeout: float) -> bytes | None:
    """The certificate that a server shows, in DER, whether or not it is valid."""
    try:
        return ssl.PEM_cert_to_DER_cert(ssl.get_server_certificate(address, timeout=timeout))
    except OSError:
        return None


def expiry_warning(expiry: int | None, now: float) -> str | None:
    if expiry is None or now < expiry - _WARNING_SECONDS:
        return None
    state = "expires" if now < expiry else "expired"
    return f"The coordinator's certificate {state} at {iso(expiry)}, which ends all connections."


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _usage(*, authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not authority,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )

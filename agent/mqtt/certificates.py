"""Why a broker's certificate was refused, and what to do about it."""

import ssl

_REMEDIES: list[tuple[tuple[int, ...], str]] = [
    # The numbers are OpenSSL's X509_V_ERR codes, from x509_vfy.h.
    (
        (2, 18, 19, 20, 21),
        "set ca_file to the authority that signed it, with any intermediate ones",
    ),
    ((9, 10), "check this computer's clock; if it is right, renew the broker's or the authority's"),
    (
        (62, 64),
        "connect by a name that it was made for, "
        "or make it again with this name or address in its subjectAltName",
    ),
    ((26,), "make it again with extendedKeyUsage=serverAuth"),
    ((66, 67, 68), "make it and its authority again with SHA-256 and keys of 2,048 bits or more"),
    ((79,), "its signer is no authority; make that again with basicConstraints=critical,CA:TRUE"),
    (
        (78, *range(80, 95)),
        "it or its authority breaks a rule of RFC 5280, which Python enforces from 3.13 on. "
        "Make both again as docs/brokers.md shows, or set broker.strict_certificates = false, "
        "which still verifies the signatures, the dates and the host name",
    ),
]


def explain(error: ssl.SSLCertVerificationError) -> str:
    remedies = (remedy for codes, remedy in _REMEDIES if error.verify_code in codes)
    remedy = next(remedies, "check it with `openssl verify -x509_strict`")
    return f"its certificate is not trusted ({error.verify_message.rstrip('.')}); {remedy}"

"""The URLs of object storage, and the paths in a step's data folder.

The key in a bucket's URL is literal, as it is for the AWS CLI: `%`, `#` and `?` are ordinary characters there. A URL
that ends in `/` is a folder. A URL with no scheme is a path on this machine, for `--local`.
"""

import re
from typing import NamedTuple

from kubeloop.errors import InputError

BUCKET_SCHEMES = ("s3", "gs", "az")
WEB_SCHEMES = ("https", "http")

_SCHEME = re.compile(r"([A-Za-z][-+.A-Za-z0-9]*):")
_CONTROL = re.compile("[\x00-\x1f\x7f]")
_FIXED_FOLDERS = re.compile(r"(?:(?:\\[^/]|[^*?[{\\])*/)?")
_LONGEST = 8000


class Url(NamedTuple):
    scheme: str  # Empty for a path on this machine.
    bucket: str
    key: str


def parse_url(url: str) -> Url:
    if not url or _CONTROL.search(url) or len(url) > _LONGEST:
        raise InputError(f"{shown(url)[:200]!r} is not a URL: write it like s3://BUCKET/KEY, on one line")
    if not (found := _SCHEME.match(url)):
        return Url("", "", url)
    scheme, (bucket, _, key) = found[1], url[found.end() + 2 :].partition("/")
    if scheme not in BUCKET_SCHEMES + WEB_SCHEMES or not url.startswith(f"{scheme}://"):
        raise InputError(f"{shown(url)} must start with s3://, gs://, az:// or https://")
    if not (bucket if scheme in WEB_SCHEMES else re.fullmatch(r"[-\w.$]+", bucket)):
        raise InputError(f"{shown(url)} must name one {'host' if scheme in WEB_SCHEMES else 'bucket'} after the //")
    return Url(scheme, bucket, key)


def is_web(url: str) -> bool:
    return url.startswith(tuple(f"{scheme}://" for scheme in WEB_SCHEMES))


def check_url(url: str, *, is_one_read: bool = False) -> None:
    """`is_one_read` means that the URL is only downloaded, which is all that a web server allows."""
    parse_url(url)
    if is_web(url) and not is_one_read:
        raise InputError(f"{shown(url)} can only be downloaded: to list or to write, use s3://, gs:// or az://")


def is_folder(url: str) -> bool:
    scheme, _, key = parse_url(url)
    return scheme not in WEB_SCHEMES and (url.endswith("/") or not key)


def as_folder(url: str) -> str:
    return url if url.endswith("/") else f"{url}/"


def shown(url: str) -> str:
    """The URL for a message. The password and the query of a web URL are left out, since either may be a credential."""
    if not re.match("(?i)https?:", url):
        return url
    return re.sub(r"//[^/]*@", "//", re.split("[?#]", url)[0], count=1)


def name_of(url: str) -> str:
    return shown(url).rpartition("/")[2]


def split_pattern(url: str) -> tuple[str, str]:
    """Splits a URL into the folder to list, which has no wildcard, and the pattern for the paths in that folder."""
    scheme, bucket, key = parse_url(url)
    found = _FIXED_FOLDERS.match(key)
    assert found is not None
    folder = re.sub(r"\\(.)", r"\1", found[0])
    pattern = key[found.end() :] or "**"
    plain = re.sub(r"\\.", "", pattern)
    if "***" in plain or re.search(r"[][{}\\]", re.sub(r"\{[^{}]*}", "", re.sub(r"\[[^][]+]", "", plain))):
        raise InputError(
            f"{pattern} is not a pattern: the wildcards are *, **, ?, [a-z] and {{a,b}}, and \\ makes one literal"
        )
    return (f"{scheme}://{bucket}/{folder}" if scheme else folder or "./"), pattern


def check_data_path(path: str) -> None:
    if not path or path.startswith("/") or ".." in path.split("/") or _CONTROL.search(path):
        raise InputError(f"{path[:200]!r} must be a path inside the step's data folder, such as in.csv or out/")

"""A read-only S3 server on loopback, over a folder whose subfolders are its buckets. It records what each key asks."""

import hashlib
import os
import re
import threading
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote
from xml.sax.saxutils import escape


class Request(NamedTuple):
    user: str
    method: str
    path: str
    sent: int  # bytes of a file


def environment(endpoint, user="user"):
    """With these, Amazon's library asks nothing of any other address, and reads none of this machine's settings."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": user,
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }


class Server(ThreadingHTTPServer):
    """`refuse(user, method, path)` gives the status for a request that is to fail, or 0 to hang up on it."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.requests, self.refuse = Path(folder), [], lambda user, method, path: None
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        path, _, query = self.path.partition("?")
        path, user = unquote(path).lstrip("/"), re.search(r"Credential=([^/]*)", self.headers["Authorization"])[1]
        bucket, _, key = path.partition("/")
        file, headers, body, sent = self.server.folder / path, {}, b"", 0
        if (status := self.server.refuse(user, self.command, path)) is not None:
            body = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
        elif not key and file.is_dir():
            status, body = 200, _listing(file, dict(parse_qsl(query)))
        elif key.endswith("/") or not file.is_file():
            code = "NoSuchKey" if (self.server.folder / bucket).is_dir() else "NoSuchBucket"
            status, body = 404, f"<Error><Code>{code}</Code></Error>".encode()
        else:
            status, body = 200, file.read_bytes()
            if self.command == "HEAD":
                headers = {"ETag": f'"{hashlib.sha1(body).hexdigest()}"', "Last-Modified": formatdate(0, usegmt=True)}
            elif span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""):
                headers = {"Content-Range": f"bytes {span[1]}-{span[2]}/{len(body)}"}
                status, body = 206, body[int(span[1]) : int(span[2]) + 1]
            sent = len(body) * (self.command == "GET")
        self.server.requests.append(Request(user, self.command, path, sent))
        if not status:
            self.close_connection = True
            return
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body * (self.command == "GET"))

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


def _listing(bucket, query):
    prefix, files, folders = query.get("prefix", ""), [], {}
    for file in sorted(filter(Path.is_file, bucket.rglob("*"))):
        if (key := file.relative_to(bucket).as_posix()).startswith(prefix):
            name, slash, _ = key[len(prefix) :].partition("/")
            if slash and query.get("delimiter"):
                folders[name] = f"<CommonPrefixes><Prefix>{escape(prefix + name)}/</Prefix></CommonPrefixes>"
            else:
                facts = f"<Size>{file.stat().st_size}</Size><LastModified>1970-01-01T00:00:00Z</LastModified>"
                files.append(f"<Contents><Key>{escape(key)}</Key>{facts}</Contents>")
    items = [*files, *folders.values()]
    head = f"<IsTruncated>false</IsTruncated><KeyCount>{len(items)}</KeyCount>"
    return f"<ListBucketResult>{head}{''.join(items)}</ListBucketResult>".encode()

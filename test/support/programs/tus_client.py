"""Uploads a file with tuspy: tus_client.py MODE URL FILE. Prints the body of the last reply."""

import asyncio
import os
import sys

from tusclient.client import TusClient

mode, url, path = sys.argv[1:]
client = TusClient(url)
settings = {
    "metadata": {"filename": os.path.basename(path), "title": "제목"},
    "retries": 2,
    "retry_delay": 0,
}
if mode != "whole":
    settings["chunk_size"] = 64 * 1024

if mode == "async":
    uploader = client.async_uploader(path, **settings)
    asyncio.run(uploader.upload())
elif mode == "resumed":
    first = client.uploader(path, **settings)
    first.upload_chunk()
    uploader = client.uploader(path, url=first.url, **settings)
    assert uploader.offset == settings["chunk_size"]
    uploader.upload()
else:
    uploader = client.uploader(path, upload_checksum=mode == "checksum", **settings)
    uploader.upload()

sys.stdout.buffer.write(uploader.request.response_content)

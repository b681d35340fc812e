"""Usage: forms.py requests|email URL FILE. Posts the file, and prints the reply."""
import sys
from email.message import MIMEPart
from email.policy import HTTP

import requests

way, url, path = sys.argv[1:]
with open(path, 'rb') as file:
    content = file.read()
session = requests.Session()
session.trust_env = False


def by_requests():
    files = [('f', ('사진 "1".png', content)), ('f', (None, content, 'image/png'))]
    return session.post(url, data={'title': '제목'}, files=files)


def by_email():
    """The standard library's MIME writer nests, encodes, and folds a long name into pieces."""
    policy = HTTP.clone(max_line_length=78)
    title, files, form = (MIMEPart(policy) for _ in range(3))
    title.set_content('제목'.encode(), 'text', 'plain', cte='quoted-printable')
    title.add_header('Content-Disposition', 'form-data', name='title')
    for name, encoding in [('사진' * 20 + '.png', 'base64'), ('b.png', 'quoted-printable')]:
        files.add_attachment(content, 'image', 'png', filename=name, cte=encoding)
    files.add_header('Content-Disposition', 'form-data', name='f')
    form.add_header('Content-Type', 'multipart/form-data')
    form.set_payload([title, files])
    body = form.as_bytes().split(b'\r\n\r\n', 1)[1]
    return session.post(url, data=body, headers={'Content-Type': str(form['Content-Type'])})


print({'requests': by_requests, 'email': by_email}[way]().text)

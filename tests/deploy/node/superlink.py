"""A small server on loopback that plays the SuperLink, as well or as badly as a test wants."""

import ssl
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from flwr.app import Message

from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.federation.runtime import flower_internals as flower
from flwr_vertical_gmm.federation.runtime.flower_internals import (
    fleet_pb2,
    inflatable_object,
    message_pb2,
)


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        name, server = self.path.removeprefix("/v1/fleet/"), self.server
        body = self.rfile.read(int(self.headers["content-length"]))
        server.calls.append((name, body))
        answer = server.answers.get(name, b"")
        answer = answer(body) if callable(answer) else answer
        self.send_response_only(answer if isinstance(answer, int) else 200)
        content = b"" if isinstance(answer, int) else answer
        headers = {"date": formatdate(time.time() - server.behind), "location": "/elsewhere"}
        for header in (headers | server.headers | {"content-length": len(content)}).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(content)


class SuperLink(ThreadingHTTPServer):
    """`answers` has, by call, a status or a body, or a function of the request that gives one."""

    def __init__(self, coordinator):
        super().__init__(Address.of(coordinator.config.address), Handler)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(coordinator.certificate, coordinator.key)
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.calls, self.behind, self.headers = [], 0, {}
        self.answers = {"activate-node": 400}

    def handle_error(self, *_):
        """The node hangs up on a response that is too large."""

    def offer(self, content, whole=False):
        flower.ensure_run()
        message = Message(content, 7, "query")
        flower.assign_id(message, message.object_id)
        objects = inflatable_object.get_all_nested_objects(message)

        def pull(body):
            found = objects[message_pb2.PullObjectRequest.FromString(body).object_id].deflate()
            return message_pb2.PullObjectResponse(
                object_found=True, object_available=True, object_content=found
            ).SerializeToString()

        bare, tree = (
            flower.remove_content_from_message(message),
            inflatable_object.get_object_tree(message),
        )
        if whole:
            del tree.children[:]
        self.answers["pull-object"] = pull
        self.answers["pull-messages"] = fleet_pb2.PullMessagesResponse(
            messages_list=[flower.message_to_proto(message if whole else bare)],
            message_object_trees=[tree],
        ).SerializeToString()

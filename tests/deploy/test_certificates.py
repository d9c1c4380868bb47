"""A certificate's end is announced, named once it has come, and mended by `renew`."""

import threading
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import timedelta

import pytest

from flwr_vertical_gmm import InputError, Policy
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.status import CoordinatorStatus
from flwr_vertical_gmm.deploy.local.federation import LocalFederation
from flwr_vertical_gmm.deploy.node import membership
from flwr_vertical_gmm.deploy.node.link import Link, LinkError
from tests.deploy.node.superlink import SuperLink


@contextmanager
def lasting(days, federation, monkeypatch):
    """Yields what the coordinator's status finds wrong, a node's link, and their server."""
    hub, node = federation.coordinator, federation.nodes["a"]
    monkeypatch.setattr(certificates, "_LIFETIME", timedelta(days))
    hub.issue_certificates()
    membership.install(node, hub.bundle())
    hub.config = replace(hub.config, superlink=hub.config.address)
    with SuperLink(hub) as server, closing(Link(node.address, node.authority, node.key)) as link:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        server.headers = {"content-type": "application/protobuf"}
        try:
            yield " ".join(CoordinatorStatus.of(hub).problems()), link, server
        finally:
            server.shutdown()
            hub.config = replace(hub.config, superlink=None)


@pytest.fixture
def federation(tmp_path):
    return LocalFederation(tmp_path, {"a": None}, Policy())


@pytest.mark.parametrize(("days", "warned"), [(29, True), (31, False)])
def test_both_sides_are_warned_a_month_ahead(federation, monkeypatch, days, warned):
    with lasting(days, federation, monkeypatch) as (problems, link, _):
        link.require_admitted()
        assert ("certificate expires at" in str(link.expiry_warning())) == warned
        assert ("certificate expires at" in problems, bool(problems)) == (warned, warned)


def test_an_expired_certificate_is_named_and_a_new_one_mends_it(federation, monkeypatch):
    with lasting(-0.5, federation, monkeypatch) as (problems, link, _):
        assert "certificate has expired" in problems and "does not answer" not in problems
        with pytest.raises(LinkError, match="has expired"):
            link.require_admitted()
    with lasting(100, federation, monkeypatch) as (problems, link, _):
        link.require_admitted()
        assert (problems, link.expiry_warning()) == ("", None)


def test_an_open_connection_blames_the_certificate_for_a_gateways_failure(federation, monkeypatch):
    with lasting(100, federation, monkeypatch) as (_, link, server):
        link.require_admitted()
        link.expiry, server.answers["activate-node"] = 1, 503
        with pytest.raises(LinkError, match="certificate expired at"):
            link.require_admitted()


def test_a_superlink_of_others_is_neither_started_nor_renewed(federation, tmp_path):
    authority = federation.coordinator.authority
    hub = CoordinatorFolder.create_beside(tmp_path / "hub", Address("localhost", 1), authority)
    with pytest.raises(InputError, match="which others run"):
        hub.issue_certificates()
    assert hub.bundle().certificate == authority.read_bytes()

"""The roster bundle, and the federation's fingerprint."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from flwr_vertical_gmm import InputError, Policy
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.local.federation import LocalFederation
from flwr_vertical_gmm.deploy.roster import RosterBundle, doubts_about, federation_fingerprint
from flwr_vertical_gmm.secure.identity import Card, Identity

FROZEN = Path(__file__).parent / "fixtures" / "v1" / "roster.json"
FINGERPRINT = "c0c9 766c e2a1 e08a 6970 0956 89f9 c6a5 7bd5 0503 cc96 2813 46eb 480e cbd4 e349"


def test_the_first_format_reads_and_is_written_alike(tmp_path):
    bundle = RosterBundle.load(FROZEN)
    assert [each.card.name for each in bundle.cards] == ["Te Āpiti", "east", "helper", "north"]
    assert (bundle.address, bundle.fingerprint) == ("flower.example.com:9092", FINGERPRINT)
    bundle.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == FROZEN.read_bytes()


def test_the_second_format_names_owners_and_its_fingerprint_covers_them(tmp_path):
    folder = FROZEN.parents[1] / "v2"
    bundle = RosterBundle.load(folder / "roster.json")
    assert [each.card.owner for each in bundle.cards] == [None, "The University", "Ngā Hau Ltd"]
    assert NodeCard.load(folder / "card.json") == bundle.cards[2]
    assert bundle.fingerprint == (
        "5212 b327 0dd6 fb9c 0aad 6e36 1879 6ac3 4671 1b09 7abb ac56 01a3 d329 0e73 cc02"
    )
    unowned = [replace(each.card, owner=None) for each in bundle.cards]
    assert federation_fingerprint(unowned, bundle.certificate) != bundle.fingerprint
    bundle.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (folder / "roster.json").read_bytes()


def test_the_fingerprint_covers_every_name_every_key_and_the_certificate():
    bundle = RosterBundle.load(FROZEN)
    first, *rest = (each.card for each in bundle.cards)
    assert federation_fingerprint([*rest, first], bundle.certificate) == FINGERPRINT
    changes = [[], [Identity(first.name).card], [Card("other", first.public_key)]]
    found = {federation_fingerprint(rest + each, bundle.certificate) for each in changes}
    other = certificates.issue(Address.of(bundle.address)).authority
    found.add(replace(bundle, certificate=other).fingerprint)
    assert len(found - {FINGERPRINT}) == 4


def test_a_bundle_with_two_cards_for_one_name_is_refused(tmp_path):
    bundle = RosterBundle.load(FROZEN)
    twin = LocalFederation(tmp_path, {"NORTH": None}, Policy()).nodes["NORTH"].card
    replace(bundle, cards=(*bundle.cards, twin)).save(tmp_path / "roster.json")
    with pytest.raises(InputError, match="'north' and 'NORTH' have the same name"):
        RosterBundle.load(tmp_path / "roster.json")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda fields: fields.update(format_version=3), "later release"),
        (lambda fields: fields.update(format_version="one"), "not a whole roster bundle"),
        (lambda fields: fields.update(certificate="x"), "not a whole roster bundle"),
        (lambda fields: fields.update(address=9092), "not a whole roster bundle"),
        (lambda fields: fields.pop("cards"), "not a whole roster bundle"),
        (lambda fields: fields["cards"].append([]), "not a whole roster bundle"),
        (lambda fields: fields["cards"][0].update(name="south"), "not the card that 'south'"),
    ],
)
def test_a_changed_bundle_is_refused(tmp_path, change, words):
    change(fields := json.loads(FROZEN.read_bytes()))
    (tmp_path / "roster.json").write_text(json.dumps(fields))
    with pytest.raises(InputError, match=words):
        RosterBundle.load(tmp_path / "roster.json")


@pytest.mark.parametrize(
    ("one", "other", "alike"),
    [
        ("Meridian Energy Ltd.", "Meridian Energy", True),
        ("Meridian Energy Ltd.", "meridian energy, Limited", True),
        ("E.ON A/S", "E-ON GmbH & Co. KG", True),
        ("Meridian", "Meridian Wind", True),
        ("Meridian Energy", "Mercury Energy", False),
        ("farm 1", "farm 10", False),
        ("?", "Wind", False),
    ],
)
def test_owners_with_similar_names_are_doubted(one, other, alike):
    assert len(list(doubts_about([Card("a", b"a", one), Card(other, b"b")], {}))) == alike


def test_a_node_named_as_another_owners_farm_is_doubted():
    cards = [Card("hill", b"a"), Card("Dale", b"b")]
    (doubt,) = doubts_about(cards, {"hill": "hill", "dale": "hill"})
    assert "'Dale' has the name of a farm that the current model has from 'hill'" in doubt

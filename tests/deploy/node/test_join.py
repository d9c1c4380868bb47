"""One card up, one bundle down, and one fingerprint to compare."""

import json
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from flwr_vertical_gmm import FederationError, InputError
from flwr_vertical_gmm.cli.main import app
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.deploy.node.membership import fingerprint_of
from flwr_vertical_gmm.deploy.roster import RosterBundle
from flwr_vertical_gmm.secure.identity import load_roster
from tests.deploy.node.farms import NAMES, vgmm


@pytest.fixture
def bundle(farms):
    """The released federation, with the newcomer west in place of south."""
    assert vgmm("init", farms.folder / "west", "--name", "west", "--helper").exit_code == 0
    cards = tuple(farms.node(name).card for name in ("north", "east", "helper", "west"))
    return RosterBundle("127.0.0.1:9092", farms.node().authority.read_bytes(), cards)


def join(farms, name, bundle, *arguments):
    bundle.save(farms.folder / "roster.json")
    return vgmm("join", farms.folder / name, farms.folder / "roster.json", *arguments)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_newcomer_and_a_released_node_end_with_one_fingerprint(farms, bundle):
    assert "vgmm node join" in str(vgmm("check", farms.folder / "west").exception)
    assert "vgmm node join" in str(vgmm("start", farms.folder / "west").exception)
    typed = bundle.fingerprint.upper().replace(" ", "")
    assert join(farms, "west", bundle, "--fingerprint", typed).exit_code == 0
    shown = join(farms, "north", bundle, "--fingerprint", bundle.fingerprint).output
    assert "  east\n" in shown and "west (new)" in shown and "Leaving: south" in shown
    assert "Restart" not in shown
    for node in (farms.node("west"), farms.node()):
        assert fingerprint_of(node) == bundle.fingerprint
        assert node.address == ("127.0.0.1", 9092)
    assert list(load_roster(farms.node().roster / "former")) == ["south"]


def test_released_rosters_have_one_fingerprint_as_they_are(farms):
    assert len({fingerprint_of(farms.node(name)) for name in NAMES}) == 1


def test_nothing_changes_until_the_owner_has_compared(farms, bundle):
    before, other = contents(farms.folder / "north"), replace(bundle, cards=bundle.cards[1:])
    unasked = join(farms, "north", bundle)
    assert bundle.fingerprint in unasked.output
    assert "Nothing was changed" in str(unasked.exception)
    for fingerprint in (other.fingerprint, bundle.fingerprint[:9], ""):
        refused = join(farms, "north", bundle, "--fingerprint", fingerprint)
        assert "not the one that you gave" in str(refused.exception)
    refused = join(farms, "north", other, "--fingerprint", other.fingerprint)
    assert "lacks this node's card" in str(refused.exception)
    assert contents(farms.folder / "north") == before


def test_a_new_key_and_a_new_coordinator_are_pointed_out_and_comments_stay(farms, bundle):
    node = farms.node()
    path = node.path / "node.toml"
    path.write_bytes((path.read_text() + "# Ask Operations first.\n").encode("utf-16"))
    (node.roster / "helper.json").rename(node.roster / "from the mail.json")
    (node.roster / "south.json").write_text("{")
    east = NodeFolder.create(farms.folder / "east 2", "east", None, node.config).card
    authority = certificates.issue(Address("localhost", 1)).authority
    moved = RosterBundle("localhost:1", authority, (bundle.cards[0], east, *bundle.cards[2:]))
    shown = join(farms, "north", moved, "--fingerprint", moved.fingerprint).output
    assert "east (NEW KEY)" in shown and "Restart the node" in shown
    assert fingerprint_of(farms.node()) == moved.fingerprint
    assert farms.node().config == replace(node.config, coordinator="localhost:1")
    assert "Ask Operations first" in path.read_text()


def card_of(farms, name):
    return farms.node(name).card.path_in(farms.node(name).roster)


@pytest.fixture
def hub(farms):
    hub = CoordinatorFolder.create(farms.folder / "hub", Address("127.0.0.1", 9092))
    hub.admit([card_of(farms, name) for name in NAMES])
    return hub


def test_a_released_node_names_its_owner_and_keeps_its_keys(farms, hub):
    before, keys = hub.bundle(), farms.node().card.card
    assert "Owner: Wind Ltd" in vgmm("card", farms.folder / "north", "--owner", "Wind Ltd").output
    assert "format_version = 3" in (farms.folder / "north" / "node.toml").read_text()
    assert "lacks this node's card" in str(join(farms, "north", before).exception)
    hub.admit([card_of(farms, "north")])
    bundle = hub.bundle()
    assert bundle.fingerprint != before.fingerprint
    assert [each.card.owner for each in bundle.cards if each.card == keys] == ["Wind Ltd"]
    shown = join(farms, "east", bundle, "--fingerprint", bundle.fingerprint).output
    assert "north, owned by Wind Ltd (NEW OWNER)" in shown
    assert fingerprint_of(farms.node("east")) == bundle.fingerprint
    assert farms.forecast().absent == {}, "It serves beside nodes that have not joined again."


@pytest.mark.parametrize(
    "owner", ["Te Āpiti", "TE A\u0304PITI", "teāpiti", "\uff34e  Āpiti", "East"]
)
def test_a_second_node_of_one_owner_is_refused_at_admit_and_at_join(farms, hub, owner):
    vgmm("card", farms.folder / "north", "--owner", "Te Āpiti")
    hub.admit([card_of(farms, "north")])
    before = hub.bundle()
    vgmm("init", farms.folder / "x", "--name", "x", "--helper", "--owner", owner)
    with pytest.raises(InputError, match=r"'x' have one owner.*on one node.*independent party"):
        hub.admit([card_of(farms, "x")])
    assert hub.bundle() == before
    forced = replace(before, cards=(*before.cards, farms.node("x").card))
    refused = join(farms, "north", forced, "--fingerprint", forced.fingerprint)
    assert "have one owner" in str(refused.exception)


def test_a_similar_owner_is_warned_of_at_admit_and_at_join(farms, hub):
    vgmm("init", farms.folder / "x", "--name", "x", "--helper", "--owner", "East Ltd.")
    card = str(card_of(farms, "x"))
    admitted = CliRunner().invoke(app, ["coordinator", "admit", str(hub.path), card])
    joined = join(farms, "north", hub.bundle(), "--fingerprint", hub.bundle().fingerprint)
    for result in (admitted, joined):
        assert result.exit_code == 0 and "similar names, 'east' and 'East Ltd.'" in result.stderr


def test_a_node_whose_roster_has_two_nodes_of_one_owner_takes_no_part(farms):
    for name in ("east", "helper"):
        vgmm("card", farms.folder / name, "--owner", "Wind Ltd")
        farms.node(name).card.save_in(farms.node().roster)
    with pytest.raises(FederationError, match="'east' and 'helper' have one owner"):
        farms.fit()
    assert any("this node refused" in line and "one owner" in line for line in farms.log)


def test_the_owner_on_a_card_is_signed(farms):
    vgmm("card", farms.folder / "north", "--owner", "Wind Ltd")
    path = card_of(farms, "north")
    written = json.loads(path.read_bytes())
    for owner in ("Other Ltd", None):
        path.write_text(json.dumps(written | {"owner": owner}))
        with pytest.raises(InputError, match="not the card that 'north' signed"):
            NodeCard.load(path)


def test_a_farm_with_another_members_name_is_refused_at_join(farms, bundle):
    farms.configure(farms={"west": farms.node().config.data})
    assert "'west' has the name of another member" in str(join(farms, "north", bundle).exception)

"""A node's side of the centralised method: upload, then take what comes back."""

from collections.abc import Iterator

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.protocols.owner import Serving, Training
from flwr_vertical_gmm.protocols.steps import Phase, step
from flwr_vertical_gmm.wire import Fields, checked


class Upload(Phase[Training]):
    @step
    def upload(self) -> Fields:
        self.owner.open_job(())
        tables = {k: {"slots": v.slots, "values": v.values} for k, v in self.owner.tables.items()}
        if tables and self.session.fills_gaps:
            for farm, guard in self.owner.draws_guard().items():
                tables[farm]["guard"] = guard
        reply: Fields = {"tables": tables, "blur": self.owner.blur}
        if self.node.index == 0 and self.session.settings.model.warm_start:
            reply["mixture"] = wire.plain(self.owner.model.mixture)
        return reply


class Release(Phase[Training]):
    @step
    def release(self) -> None:
        asked = self.node.asked
        self.owner.approve(asked["rows"])
        count, width = self.session.pass_in(asked).components, self.session.width
        self.owner.keep(
            Mixture(
                checked(asked["weights"], (count,)),
                checked(asked["means"], (count, width)),
                checked(asked["covariances"], (count, width, width)),
            ),
            checked(asked["blurs"], (width,)),
        )


class Asking(Phase[Serving]):
    @step
    def ask(self) -> Fields:
        reply: Fields = {"values": self.owner.current(self.node.asked["times"])}
        if self.node.index == 0:
            model = self.owner.model
            reply |= {"mixture": vars(model.mixture), "parts": model.parts, "owners": model.owners}
        return reply


class Answering(Phase[Serving]):
    @step
    def answer(self) -> None:
        self.owner.deliver({farm.name: list(self._answers(farm.name)) for farm in self.node.farms})

    def _answers(self, farm: str) -> Iterator[Answer]:
        for times, view, missing, *mixture in self.node.asked["answers"][farm]:
            answer = Answer(times, view, tuple(missing), ConditionalMixture(*mixture))
            yield answer.with_level_apart() if farm in missing else answer

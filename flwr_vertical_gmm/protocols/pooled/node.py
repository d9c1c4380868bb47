"""A farm's side of the centralised method: upload, then take what comes back."""

from dataclasses import asdict
from typing import ClassVar

from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.protocols.base import Node
from flwr_vertical_gmm.protocols.session import FIT, FORECAST
from flwr_vertical_gmm.wire import Fields, checked


class PooledNode(Node):
    FOLLOWS: ClassVar = {
        "upload": (FIT,),
        "release": ("upload",),
        "ask": (FORECAST,),
        "answer": ("ask",),
    }

    def upload(self, fields: Fields) -> Fields:
        reply: Fields = {}
        if self.context.index in self.session.farms:
            table = self.context.table()
            reply = {"slots": table.slots, "values": table.values}
        if self.context.index == 0 and self.session.settings.model.warm_start:
            reply["mixture"] = asdict(self.context.model().mixture)
        return reply

    def release(self, fields: Fields) -> Fields:
        self.context.approve_rows(fields["rows"])
        count, width = self.plan_in(fields).components, self.session.width
        self.context.keep(
            Mixture(
                checked(fields["weights"], (count,)),
                checked(fields["means"], (count, width)),
                checked(fields["covariances"], (count, width, width)),
            )
        )
        return {}

    def ask(self, fields: Fields) -> Fields:
        reply: Fields = {}
        if self.context.index in self.session.farms:
            reply["values"] = self.context.current(fields["times"])
        if self.context.index == 0:
            model = self.context.model()
            reply |= {"mixture": asdict(model.mixture), "parts": model.parts}
        return reply

    def answer(self, fields: Fields) -> Fields:
        if self.context.index in self.session.farms:
            self.context.deliver(
                [
                    Answer(times, view, tuple(missing), ConditionalMixture(*mixture))
                    for times, view, missing, *mixture in fields["answers"]
                ]
            )
        return {}

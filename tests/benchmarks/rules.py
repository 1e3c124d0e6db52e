"""Registering 10,000 files, and one two-copy rule over them, in turns with Rucio. No bytes move."""

import json
import os
from pathlib import Path

from processes import coordinator, output
from stand_ins import Agent, Api
from turns import Turns, take_turns

FILES = 10_000


def main() -> None:
    turns = Turns()

    def ours(turn: int) -> None:
        with coordinator(f"{turn}.sqlite") as (address, _):
            api = Api(address)
            agent = Agent(api, "src")
            for name in "dst1", "dst2":
                api("sites", {"name": name})
            uploads = list(agent.uploads("bench:ds", FILES))
            os.sync()
            with turns.timing("register"):
                agent.register(uploads)
            with turns.timing("rule"):
                rule = api.apply(name="bench:ds", copies=2, sites="dst1|dst2")
            assert sum(at["replicating"] for at in rule["locks"]) == api("status")["jobs"]["queued"] == 2 * FILES

    def rucio(_: int) -> None:
        script = Path(__file__).with_name("rucio_baseline.py")
        result = json.loads(output(os.environ["RUCIO_PYTHON"], "-I", str(script), str(FILES), "--cache=memory"))
        turns.seconds["Rucio, registering"].append(result["register_s"])
        turns.seconds["Rucio, a rule"].append(result["add_rule_s"])

    take_turns(ours, rucio)
    turns.compare("Register 10,000 files", "register", "Rucio, registering")
    turns.compare("A two-copy rule over them", "rule", "Rucio, a rule")

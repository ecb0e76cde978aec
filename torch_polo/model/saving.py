"""What a model file holds, and the checks on reading one."""

import os
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_polo.graph import Graph
from torch_polo.model.building import build_agent, rebind
from torch_polo.model.held_out import HeldOut
from torch_polo.model.unfinished import Status, stored_status
from torch_polo.nn.agent import Agent
from torch_polo.options import Options, checked_count
from torch_polo.results import History
from torch_polo.rules import RuleSet
from torch_polo.storage import read_model, write_model

FilePath = str | os.PathLike[str]


@dataclass
class Contents:
    """A whole model; in a checkpoint, also the state of its training."""

    agent: Agent
    targets: tuple[int, ...]
    rules: RuleSet
    seed: int
    history: History
    training: tuple[dict[str, Any], dict[str, Tensor]] | None = None
    held_out: HeldOut = field(default_factory=HeldOut)
    status: Status = "fitted"


def write(path: FilePath, contents: Contents, weights: dict[str, Tensor] | None = None) -> None:
    """Write the file. ``weights`` stand in for some of the agent's own."""
    agent = contents.agent
    graph, graph_tensors = agent.graph.state()
    training, training_tensors = contents.training or (None, {})
    meta = {
        "options": asdict(agent.options),
        "targets": list(contents.targets),
        "rules": contents.rules.to_json(),
        "seed": contents.seed,
        "history": list(contents.history),
        "graph": graph,
        "training": training,
        "status": contents.status,
    }
    groups = {
        "graph": graph_tensors,
        "weights": agent.state_dict() | (weights or {}),
        "training": training_tensors,
        "held_out": contents.held_out.state(),
    }
    tensors = {f"{name}.{key}": t for name, group in groups.items() for key, t in group.items()}
    write_model(path, meta, tensors)


def read(path: FilePath, mmap: bool = False) -> Contents:
    """Read the file, and check every size and index before anything uses it."""
    meta, tensors = read_model(path, mmap)

    def group(name: str) -> dict[str, Tensor]:
        return {k.removeprefix(name): t for k, t in tensors.items() if k.startswith(name)}

    try:
        graph = Graph.from_state(meta["graph"], group("graph."))
        last = graph.schema.num_relations - 1
        targets = tuple(checked_count("a target", r, last, least=0) for r in meta["targets"])
        rules = RuleSet.from_json(meta["rules"])
        agent = rebuild(graph, targets, rules, _options(meta["options"]), group("weights."))
        seed = checked_count("seed", meta["seed"], 2**64 - 1, least=0)
        training = meta["training"] and (meta["training"], group("training."))
        history = History(map(dict, meta["history"]))
        held_out = HeldOut.from_state(group("held_out."), graph)
        return Contents(
            agent, targets, rules, seed, history, training, held_out, stored_status(meta)
        )
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing") from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _options(stored: dict[str, Any]) -> Options:
    # The first release took max_grad_norm=0, which kept the weights still. Such files must open.
    return Options(**{k: v for k, v in dict(stored).items() if (k, v) != ("max_grad_norm", 0)})


def rebuild(
    graph: Graph,
    targets: tuple[int, ...],
    rules: RuleSet,
    options: Options,
    weights: dict[str, Tensor],
) -> Agent:
    """An agent with stored weights."""
    if not targets:
        raise ValueError("it has no target relation")
    # Sizes that the options imply must be backed by tensors before memory is taken for them.
    sizes = [("policy.rel_emb", options.hidden_channels)]
    sizes.append((f"policy.lstm.{options.num_layers - 1}.weight_hh", options.lstm_channels))
    if options.embedding:
        sizes.append(("embedding.model.node_emb.weight", options.embedding_channels))
    for name, size in sizes:
        if weights[name].shape[1:] != (size,):
            raise ValueError(f"{name} does not have the width that its options give")
    shape = weights["ranker.metapaths"].shape
    if (
        len(shape) != 3
        or shape[0] < len(targets)
        or shape[1] < options.num_metapaths * options.ranker
    ):
        raise ValueError("ranker.metapaths does not have the size that its options give")
    # Skipped rules were reported when the model was built.
    agent = build_agent(graph, targets, rules, options, partial(rebind, warn=False))
    for name, own in agent.state_dict().items():
        is_real = weights[name].is_floating_point()
        if is_real != own.is_floating_point() or not weights[name].to(own).isfinite().all():
            raise ValueError(f"{name} has the wrong type, or holds NaN or infinity")
    if (weights["ranker.scale"].float() <= 0).any():
        raise ValueError("ranker.scale must be positive")
    body = weights["ranker.metapaths"]
    if ((body < -1) | (body >= graph.csr.num_relations)).any():
        raise ValueError("a metapath holds a relation that the graph lacks")
    agent.load_state_dict(weights)
    agent.ranker.trie(pruned=False)
    return agent


def require_same_model(path: FilePath, stored: Contents, own: Contents) -> None:
    """Refuse a checkpoint that belongs to another model."""
    graphs = own.agent.graph, stored.agent.graph
    ours, theirs = ([*graph.csr.tensors(), *graph.x_tensors().values()] for graph in graphs)
    same_graph = len(ours) == len(theirs) and all(
        torch.equal(a.cpu(), b) for a, b in zip(ours, theirs)
    )
    differences = {
        "no state of training": stored.training is None,
        "another graph": not same_graph,
        "other targets": stored.targets != own.targets,
        "other rules": stored.rules.to_json() != own.rules.to_json(),
        "other options": stored.agent.options != own.agent.options,
        "another seed": stored.seed != own.seed,
    }
    for what, differs in differences.items():
        if differs:
            raise ValueError(
                f"cannot resume from {path}, which holds {what}; give another checkpoint path to "
                "start anew"
            )

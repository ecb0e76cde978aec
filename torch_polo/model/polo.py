"""The model's public face. It checks arguments and hands the work on."""

import copy
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.nn.kge.loader import KGTripletLoader

from torch_polo import distributed
from torch_polo.graph import Graph, Triples, held_out
from torch_polo.model import building, fitting, kge, predicting, questions, saving
from torch_polo.model.explaining import Explainer
from torch_polo.model.saving import Contents, FilePath
from torch_polo.nn.queries import Queries
from torch_polo.ops.random import draw_seed
from torch_polo.options import Options, checked_count
from torch_polo.results import Explanation, History, MetapathStats, Metrics, Predictions
from torch_polo.rules.reading import as_rule_set
from torch_polo.training.fit import fit


class PoLo(nn.Module):
    """Predicts links by walking a graph, and shows the paths that support each prediction.

    Args:
        data: A ``HeteroData``, a ``Data`` with ``edge_type``, a DGL graph or a PyKEEN
            ``TriplesFactory``. It is never changed.
        target: The relation to predict (an edge type, name or id), or several. ``None`` is all.
        rules: :class:`Rule` objects, a :class:`RuleSet`, or the path of a rule file.
        symmetric: Relations that are undirected, besides those that the graph marks so.
        preset: ``"default"``, or ``"paper"`` or ``"minerva"`` for the published methods.
        inductive: Learn nothing about single nodes, so that :meth:`with_graph` takes new ones.
        seed: Fixes the weights and the training. By default it is drawn from torch's generator.
        pretrained: Node vectors that the paper's walker starts from: a tensor, a dictionary of
            them by node type, or a PyG ``KGEModel``.
        **options: Any field of :class:`Options`.

    Attributes:
        targets: The ids of the target relations.
        rules: The rules as they were given.
        history: What the last :meth:`fit` recorded.
        interrupted: Whether Ctrl-C ended it.

    Example:
        >>> from torch_polo.datasets import ToyDrugs
        >>> dataset = ToyDrugs()
        >>> model = PoLo(dataset[0], "treats", seed=0).fit(max_steps=5, progress=False)
        >>> predictions = model.predict(0, k=3)
        >>> explanation = model.explain(0, predictions.index[0, 0])
        >>> abs(sum(explanation.shares.values()) - float(predictions.score[0, 0])) < 1e-4
        True
    """

    seed: int
    _val: Triples | None  # the validation edges that the graph came with

    def __init__(
        self,
        data: Any,
        target: Any = None,
        rules: Any = None,
        *,
        symmetric: Any = (),
        preset: str = "default",
        inductive: bool = False,
        seed: int | None = None,
        pretrained: Any = None,
        **options: Any,
    ) -> None:
        settings = Options.of(preset, inductive=inductive, **options)
        drawn = draw_seed() if seed is None else checked_count("seed", seed, 2**64 - 1, least=0)
        graph = Graph.from_data(data, symmetric)
        targets, rules = building.resolve_targets(graph, target), as_rule_set(rules)
        agent = building.build_agent(graph.to("cpu"), targets, rules, settings)
        with building.seeded(drawn):
            agent.reset_parameters()
        if pretrained is not None:
            building.load_pretrained(agent, pretrained)
        self._adopt(Contents(agent, targets, rules, drawn, History()))
        self._any_seed = seed is None
        if (val := held_out(data)[0]) is not None:
            self._val = graph.triples(val, targets)

    @property
    def graph(self) -> Graph:
        """The graph that the model walks on."""
        return self.agent.graph

    @property
    def options(self) -> Options:
        """The settings, with those chosen from the graph filled in."""
        return self.agent.options

    def fit(
        self,
        train: Any = None,
        val: Any = None,
        *,
        max_time: float | None = None,
        max_steps: int | None = None,
        checkpoint: FilePath | None = None,
        callbacks: Iterable[Callable[[dict[str, Any]], Any]] = (),
        progress: bool = True,
    ) -> "PoLo":
        """Train, and keep the weights that did best on validation. So does Ctrl-C, with a warning.

        Args:
            train: Training edges. By default, the graph's edges of the targets.
            val: Validation edges. By default those that the graph marks as such, or else a tenth
                of ``train``.
            max_time: Seconds for the whole fit. The stages share them out.
            max_steps: The most steps for each stage.
            checkpoint: A file that is written as training goes, and resumed from if it exists.
            callbacks: Each is called with every new record of the history. One that returns
                ``True`` ends the current stage.
            progress: Show progress bars on stderr.
        """
        run = fitting.start_run(self.seed, max_time, max_steps, callbacks, progress)
        graph, targets = self.graph, self.targets
        edges = graph.edges(targets) if train is None else self._edges(train, "train")
        if val is None and self._val is not None:
            val = self._val if torch.isin(self._val.rel, torch.tensor(targets)).any() else None
        held = None if val is None else self._edges(val, "val")
        own = Contents(self.agent, targets, self.rules, self.seed, History())
        split, state = fitting.prepare(own, edges, held, run, checkpoint, self._any_seed)
        self.history = run.history = own.history
        self.seed, self.interrupted = run.seed, False
        try:
            with torch.enable_grad():
                fit(self.agent, split, run, state)
        except KeyboardInterrupt:
            self.interrupted = True
            warnings.warn(
                "fit was interrupted; the model has its best weights so far", stacklevel=2
            )
        return self

    def predict(
        self,
        source: Any,
        relation: Any = None,
        *,
        k: int | None = 10,
        direction: str = "tail",
        exclude_known: bool = True,
        candidates: Any = None,
        pruned: bool = False,
        progress: bool = True,
    ) -> Predictions:
        """Rank the answers for one or many sources. Only nodes that a path supports are listed.

        Args:
            source: Names, ids, or indices within the node type.
            relation: One relation, or one for each source. It may be left out with one target.
            k: Answers for each source. ``None`` is every candidate.
            direction: ``"tail"`` completes ``(source, relation, ?)``, and ``"head"`` completes
                ``(?, relation, source)``.
            exclude_known: Leave out the answers that the graph has.
            candidates: Rank only these nodes.
            pruned: Count only paths that match a rule.
            progress: Show a progress bar on stderr if the call takes long.
        """
        relations = questions.resolve_relations(self.graph, self.targets, relation)
        return predicting.predict(
            self.agent, source, relations, direction, k, exclude_known, candidates, pruned, progress
        )

    def explain(
        self,
        source: Any,
        target: Any,
        relation: Any = None,
        *,
        k: int = 5,
        direction: str = "tail",
        pruned: bool = False,
        hide_edge: bool = False,
    ) -> Explanation:
        """Split the score of ``(source, relation, target)`` into terms, with their best paths.

        Args:
            source: The triple's head.
            target: Its tail.
            relation: It may be left out with one target.
            k: How many metapaths list their paths, and how many paths each lists.
            direction: The direction of the :meth:`predict` call whose score is explained.
            pruned: Count only paths that match a rule.
            hide_edge: If the graph has this very edge, score the pair as if it did not.
        """
        graph = self.graph
        predicting.require_rules(self.agent, pruned)
        relations = questions.resolve_relations(graph, self.targets, relation)
        asked = predicting.orient(graph, relations, direction)
        start, end = (source, target) if direction == "tail" else (target, source)
        if len(asked) != 1:
            raise ValueError(f"explain takes one relation, not {len(asked)}")
        query = questions.ask(graph, start, asked)
        goal = graph.nodes(questions.as_list(end), graph.schema.target_type(asked[0]))
        if query.size != 1 or len(goal) != 1:
            raise ValueError("explain takes one source and one target")
        from_tail = (direction == "head") != (relations[0] >= graph.schema.num_relations)
        query = query._replace(answer=goal) if hide_edge else query
        k = checked_count("k", k, 10_000)
        return Explainer(self.agent, query, int(goal), from_tail, k).explain(pruned)

    def evaluate(
        self,
        test: Any,
        *,
        known: Any = (),
        direction: str = "tail",
        pruned: bool = False,
        progress: bool = True,
    ) -> Metrics:
        """Measure filtered MRR and Hits@k. Ties take the mean rank, and unreached answers miss.

        Args:
            test: The test edges.
            known: Further sets of true edges to filter, besides the graph's and ``test``.
            direction: ``"tail"``, ``"head"`` or ``"both"``.
            pruned: Count only paths that match a rule.
            progress: Show a progress bar on stderr if the call takes long.
        """
        args = test, known, direction, pruned, progress
        return predicting.evaluate(self.agent, self.targets, *args)

    def metapath_stats(self, edges: Any = None) -> MetapathStats:
        """Sample walks, and report how often each metapath is taken and how often it is right.

        Args:
            edges: The edges whose tail queries are walked. By default the graph's target edges.
        """
        edges = self.graph.edges(self.targets) if edges is None else self._edges(edges, "edges")
        return predicting.metapath_stats(self.agent, edges, self.seed)

    def with_graph(self, data: Any) -> "PoLo":
        """Return a copy of the model that walks on another graph with the same relations.

        Args:
            data: The graph. It may have new nodes if the model is inductive.
        """
        graph = Graph.from_data(data, schema=self.graph.schema).to(self.graph.device)
        agent = building.moved_agent(self.agent, graph, self.rules)
        history = copy.deepcopy(self.history)
        return self._holding(Contents(agent, self.targets, self.rules, self.seed, history))

    def save(self, path: FilePath) -> None:
        """Write the weights, options, rules and graph to one file, atomically.

        Args:
            path: The file. Under ``torchrun`` only the first process writes it.
        """
        if distributed.is_first():
            contents = Contents(self.agent, self.targets, self.rules, self.seed, self.history)
            saving.write(path, contents)

    @classmethod
    def load(cls, path: FilePath, *, mmap: bool = False) -> "PoLo":
        """Read a model or a checkpoint onto the CPU. No code in the file is run.

        Args:
            path: The file.
            mmap: Map the graph into memory instead of reading it.
        """
        return cls._holding(saving.read(path, mmap))

    def reset_parameters(self) -> None:
        """Draw new weights from torch's generator, and forget the ranker."""
        self.agent.reset_parameters()

    def forward(self, head_index: Tensor, rel_type: Tensor, tail_index: Tensor) -> Tensor:
        """Score triples, each with its own edge hidden. One that no path supports scores -100.

        Args:
            head_index: Indices within the head's node type.
            rel_type: Relation ids, in the order of the graph's edge types.
            tail_index: Indices within the tail's node type.
        """
        queries = self._queries(head_index, rel_type, tail_index)
        return kge.score_triples(self.agent, queries).view(head_index.shape)

    def loss(self, head_index: Tensor, rel_type: Tensor, tail_index: Tensor) -> Tensor:
        """Return the walker's loss on true triples, which are given as for :meth:`forward`."""
        return kge.loss(self.agent, self._queries(head_index, rel_type, tail_index))

    def loader(
        self, head_index: Tensor, rel_type: Tensor, tail_index: Tensor, **kwargs: Any
    ) -> Iterable[tuple[Tensor, Tensor, Tensor]]:
        """Return batches of triples. ``kwargs`` go to :class:`torch.utils.data.DataLoader`."""
        return KGTripletLoader(
            *questions.checked_triples(head_index, rel_type, tail_index), **kwargs
        )

    def test(
        self,
        head_index: Tensor,
        rel_type: Tensor,
        tail_index: Tensor,
        batch_size: int | None = None,
        k: int = 10,
        log: bool = True,
    ) -> tuple[float, float, float]:
        """Return the unfiltered mean rank (counted from 0), MRR and Hits@k, as ``KGEModel`` does.

        An unreached answer is a miss, with the last rank. ``batch_size`` is not needed.
        """
        return kge.test(self.agent, self._queries(head_index, rel_type, tail_index), k, log)

    def __repr__(self) -> str:
        graph = self.graph
        return (
            f"PoLo({graph.num_nodes}, num_relations={graph.schema.num_relations}, "
            f"num_targets={len(self.targets)}, preset={self.options.preset!r})"
        )

    def _adopt(self, contents: Contents) -> None:
        super().__init__()
        self.agent, self.targets, self.rules = contents.agent, contents.targets, contents.rules
        self.seed, self.history, self.interrupted = contents.seed, contents.history, False
        self._any_seed = False
        self._val = None

    @classmethod
    def _holding(cls, contents: Contents) -> "PoLo":
        model = cls.__new__(cls)
        model._adopt(contents)
        return model

    def _edges(self, edges: Any, name: str) -> Triples:
        return questions.target_edges(self.graph, self.targets, edges, name)

    def _queries(self, *indices: Tensor) -> Queries:
        return questions.indexed_queries(self.graph, self.targets, *indices)

"""``torch-polo explain``."""

from argparse import Namespace

from torch_polo.cli.console import note, show
from torch_polo.cli.predict import default_relation, load_model
from torch_polo.viz import draw_paths, write_graphml


def run(args: Namespace) -> None:
    model = load_model(args)
    explanation = model.explain(
        args.head,
        args.tail,
        default_relation(model, args),
        k=args.k,
        direction=args.direction,
        pruned=args.pruned,
        hide_edge=args.hide_edge,
    )
    if args.svg is not None:
        draw_paths(explanation, max_nodes=args.max_nodes).save(args.svg)
        note(args, f"Wrote {args.svg}")
    if args.graphml is not None:
        write_graphml(explanation, args.graphml)
        note(args, f"Wrote {args.graphml}")
    show(args, explanation, explanation.to_dict(), explanation.to_frame())

"""``torch-polo screen``."""

from argparse import Namespace

from torch_polo import distributed
from torch_polo.cli.console import note, show
from torch_polo.cli.predict import load_model
from torch_polo.cli.sources import read_names
from torch_polo.results.screen import require_parquet
from torch_polo.viz import write_report


def run(args: Namespace) -> None:
    if args.parquet is not None:
        require_parquet()
    heads, tails = (read_names(path, args.encoding) for path in (args.heads, args.tails))
    model = load_model(args)
    screen = model.screen(
        args.relation,
        heads=heads,
        tails=tails,
        top=args.top,
        exclude_known=not args.include_known,
        permutations=args.permutations,
        sort_by=args.sort_by.replace("-", "_"),
        exact=args.exact,
        progress=not args.quiet,
    )
    if not distributed.is_first():
        return
    if args.parquet is not None:
        screen.to_parquet(args.parquet)
        note(args, f"Wrote {args.parquet}")
    if args.report is not None:
        medical = args.medical_notice
        write_report(model, screen, args.report, progress=not args.quiet, medical=medical)
        note(args, f"Wrote {args.report}")
    values = screen.to_dict() if args.json else None
    show(args, screen, values, screen.to_frame() if args.csv else None)

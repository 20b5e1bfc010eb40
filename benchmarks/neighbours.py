"""How many of a row's ten nearest neighbours each method keeps, on real sentence embeddings and on single cells."""

import ast
import sysconfig
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse
from sklearn.decomposition import PCA
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize

import daskjl
from benchmarks.harness import parser, show

MODEL = "Xenova/all-MiniLM-L6-v2"
"""sentence-transformers/all-MiniLM-L6-v2, as ONNX."""

SENTENCES = 4000
METHODS = ("srht", "rotation", "truncate", "pca")


def library_sentences(count):
    """First lines of docstrings in Python's own library: real prose that every machine has."""
    library, found = Path(sysconfig.get_path("stdlib")), set()
    for file in library.rglob("*.py"):
        if not {"site-packages", "test", "tests", "lib2to3"} & set(file.relative_to(library).parts):
            for node in ast.walk(ast.parse(file.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.ClassDef) and (text := ast.get_docstring(node)):
                    found.add(text.splitlines()[0])
    return np.random.default_rng(0).permutation(sorted(line for line in found if len(line.split()) >= 4))[:count]


def embed(sentences):
    """The mean of the tokens' vectors, as the model's card asks."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # its threads spin while they wait, and a sentence is too little to share
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"), options)
    rows = []
    for sentence in sentences:
        encoded = tokenizer.encode(str(sentence))
        tokens = np.array([encoded.ids[: sum(encoded.attention_mask)]])
        inputs = {"input_ids": tokens, "attention_mask": np.ones_like(tokens), "token_type_ids": np.zeros_like(tokens)}
        rows.append(model.run(None, inputs)[0][0].mean(axis=0))
    return np.array(rows)


def embeddings(count=SENTENCES):
    kept = Path(tempfile.gettempdir(), f"daskjl-embeddings-{count}.npy")
    if not kept.exists():
        np.save(kept, embed(library_sentences(count)))
    return np.load(kept)


def compare(title, rows, dims, preprocess, trials, labels=None):
    result = daskjl.sweep(rows, dims, methods=METHODS, trials=trials, preprocess=preprocess, labels=labels)
    print(f"{title}: {result.sample_rows} rows of {result.d} columns are scored; {result.notes[-1]}")
    if labels is not None:
        show("unprojected: accuracy", result.baseline.accuracy)
    for setting in result.results:
        show(f"{setting.method}, k {setting.k}: recall", setting.recall_mean)
        show(f"{setting.method}, k {setting.k}: worst distortion", setting.worst_mean)
        if labels is not None:
            show(f"{setting.method}, k {setting.k}: accuracy", setting.accuracy_mean)


def fitted_on_the_same_cells(counts, labels):
    """As single-cell pipelines do it: PCA sees the cells that it is scored on."""
    cells = np.log1p(1e4 * normalize(counts.astype(np.float64), "l1").toarray())
    spaces = {"unprojected": cells, "pca, k 50": PCA(50, random_state=0).fit_transform(cells)}
    spaces |= {f"srht, k {k}": daskjl.Projection(cells.shape[1], k).apply(cells) for k in (50, 2048)}
    graphs = {name: kneighbors_graph(space, 10) for name, space in spaces.items()}
    print(f"pbmc1k: all {len(cells)} cells are fitted and scored")
    for name, graph in graphs.items():
        cell, neighbour = graph.nonzero()
        show(f"{name}: recall", graph.multiply(graphs["unprojected"]).sum() / len(cell))
        show(f"{name}: neighbours of the cell's own type", np.mean(labels[cell] == labels[neighbour]))


def main():
    arguments = parser(__doc__).parse_args()
    if arguments.quick:
        noise, labels = np.random.default_rng(0).poisson(1, size=(60, 2100)), np.arange(60) % 2
        compare("Noise in place of data", noise, [16], "unit", 1, labels)
        fitted_on_the_same_cells(scipy.sparse.csr_array(noise), labels)
        return
    compare(f"Sentences embedded by {MODEL}", embeddings(), [64, 128, 256], "unit", 5)
    if not (cells := arguments.data / "wide" / "pbmc1k.npz").exists():
        print(f"Skipping the cells: {cells} is absent.")
        return
    counts, labels = scipy.sparse.load_npz(cells), np.load(cells.with_name("pbmc1k_labels.npy"))
    compare("pbmc1k", counts, [50, 2048], "total=10000,log1p", 5, labels)
    fitted_on_the_same_cells(counts, labels)


if __name__ == "__main__":
    main()

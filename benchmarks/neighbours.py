"""How many of a row's ten nearest neighbours each method keeps, on real sentence embeddings and on single cells."""

import ast
import sysconfig
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.special import ndtr, softmax
from sklearn.decomposition import PCA
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize

import daskjl
from benchmarks.harness import parser, show

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
MODELS = {MODEL: "", "intfloat/e5-small-v2": "query: "}
"""Each with what its card asks to put before a sentence. The rows of e5 share a large offset."""

WIDTH, HEADS = 384, 12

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


def embed(model, sentences):
    """The mean of the tokens' vectors, as the models' cards ask. Sentences of one length go together, unpadded."""
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(model, "tokenizer.json")).compile()
    weights = load_file(hf_hub_download(model, "model.safetensors"))
    encoded = (tokenizer.encode(MODELS[model] + str(sentence)) for sentence in sentences)
    tokens = [each.ids[: sum(each.attention_mask)] for each in encoded]
    lengths, rows = np.array([len(each) for each in tokens]), np.empty((len(tokens), WIDTH), np.float32)
    for length in np.unique(lengths):
        batch = np.flatnonzero(lengths == length)
        rows[batch] = bert(weights, np.array([tokens[at] for at in batch])).mean(axis=1)
    return rows


def bert(weights, tokens):
    """BERT's encoder, which spares the benchmarks a dependency on PyTorch."""

    def linear(name, x):
        product = x.reshape(-1, x.shape[-1]) @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]
        return product.reshape(*tokens.shape, -1)

    def norm(name, x):
        x = (x - x.mean(axis=-1, keepdims=True)) / np.sqrt(x.var(axis=-1, keepdims=True) + 1e-12)
        return x * weights[f"{name}.LayerNorm.weight"] + weights[f"{name}.LayerNorm.bias"]

    word, position, kind = (weights[f"embeddings.{of}_embeddings.weight"] for of in ("word", "position", "token_type"))
    x = norm("embeddings", word[tokens] + position[: tokens.shape[1]] + kind[0])
    for number in range(sum(name.endswith("query.weight") for name in weights)):
        layer = f"encoder.layer.{number}"
        query, key, value = (
            linear(f"{layer}.attention.self.{part}", x).reshape(*tokens.shape, HEADS, -1).swapaxes(1, 2)
            for part in ("query", "key", "value")
        )
        attention = softmax(query @ key.swapaxes(2, 3) * (HEADS / WIDTH) ** 0.5, axis=-1)
        mixed = (attention @ value).swapaxes(1, 2).reshape(x.shape)
        x = norm(f"{layer}.attention.output", x + linear(f"{layer}.attention.output.dense", mixed))
        inner = linear(f"{layer}.intermediate.dense", x)
        x = norm(f"{layer}.output", x + linear(f"{layer}.output.dense", inner * ndtr(inner)))
    return x


def embeddings(count=SENTENCES, model=MODEL):
    kept = Path(tempfile.gettempdir(), f"daskjl-{model.partition('/')[2]}-{count}.npy")
    if not kept.exists():
        np.save(kept, embed(model, library_sentences(count)))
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

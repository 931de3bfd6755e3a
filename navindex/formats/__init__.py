"""Readers for the files in which people keep vectors. The commands use them too.

A file that is damaged, ambiguous or of another format raises a `ValueError` with its name, the cause and any option
that settles it. A header that claims more than the file holds is refused before anything is allocated. Pickled arrays
are never loaded. A pipe, or standard input, is first copied to a temporary file.

Formats
-------
- fvecs, bvecs, ivecs, fbin, u8bin and i8bin are known by their suffix, so they cannot come through standard input. Past
  200,000 rows, only a sample of the length fields of the first three is checked. All others are known by their content.
- From npz, safetensors and HDF5 (extra `hdf5`), the array `key` is read, or else `train`, or else the only matrix.
  Without `key`, a file is refused if that would pass over an array or group named `train`, or one named like
  `embeddings`. A 1-D `train` is never taken beside a matrix. Sparse HDF5 sets and 8-bit floats are refused.
- A 1-D npy array is one vector. From FAISS's `IndexFlatL2` and `IndexFlatIP`, the stored vectors are read.
- All of those are mapped read-only, unless they are compressed, chunked, virtual or bfloat16.
- Parquet (extra `parquet`) may be a folder. Its Parquet files are read, in subfolders too, with `part.2` before
  `part.10`, and their columns are matched by name. Names that start with `_` or `.` are passed over.
- JSON, JSON Lines, binary word2vec and text (CSV, TSV, GloVe, word2vec) may be gzipped.

Which columns make the vector
-----------------------------
Text, JSON and Parquet follow one rule. The first of these that applies decides:

1. The `columns` option. Its positions count label columns too.
2. The table's embedding: a column with a whole vector in each cell, or columns such as `emb_0`, `emb_1`, in the order
   of their numbers. Every other column is left out. Beside an embedding with a name such as `embedding`, `emb`,
   `vector` or `title_vec`, lists of whole numbers do not count, and beside a list of fractions a shorter list does not.
   Two embeddings are an error.
3. All numeric columns that are not labels, in the file's order. A label is named `id`, `uuid`, `..._id`, `...Id`,
   `idx`, `index`, `key`, `row`, `label`, `class`, `target`, `text`, `title`, `name` or the like, or is an index that
   pandas saved. Numbered columns that look like a vector are put in order: `f0`, `f1` and the like, 9 or more that
   count from 0, 16 or more fractions that count from 1, and fractions named like `dim_1`, `factor_1` or `1`.

Columns are classified by their first 32 rows. Unless the chosen ones have an embedding's name, the others are then
checked in every row, so an embedding that first appears far down the file is an error and is never passed over.

A vector in one cell may be written as `[0.1, 0.2]`, `[[0.1, 0.2]]`, `[0.1 0.2]`, `(0.1, 0.2)`, `{0.1,0.2}` or `0.1
0.2`, or as NumPy and torch print it. Parquet may also have lists, Arrow tensors and Spark's vectors. Bytes, base64,
strings of bits, a matrix in each row and a vector printed with `...` are refused, but an image is left out.

These tables are refused with a message that asks for `columns`:

- A list with no embedding's name that is no longer than the count of numeric columns (`age,price,location`), or lies
  beside a numbered vector. So is such a list of whole numbers that is named like ids or tokens, or has fewer than 8 and
  lies beside several numbers (`age,price,phone`).
- No embedding by name, and a column that mentions one but is empty or unreadable (`age,price,embedding_ada`).
- An object with an embedding's name of which a part would be left out, unless the vector is a list of fractions.
- A numbered vector beside other numbers (`price,f0,f1,f2`).
- Token counts alone, or one number beside a column that is no label (`text,n_tokens`).
- In text, a first or last column that counts up by one and is no row number (`year,x,y`), or with no header, whole
  numbers in only the first or last column.

JSON
----
It may hold records, one on a line or in a list; a matrix; an object from labels to vectors, whose labels are the column
`key`; such an object inside another, as pandas and LlamaIndex write it; an object of columns; or the responses of an
embedding service. A nested field has a dotted name, such as `data.index`, and its last part will do if no other field
ends so. A record with no vector is an error that names its line or row.

Text
----
- The encoding is UTF-8, UTF-16 with a byte-order mark, or the one that `encoding` names. UTF-32 is not read.
- The delimiter is a tab, semicolon, bar, comma or spaces. Cells may be quoted, also over many lines. A line or a cell
  may have up to 16 million characters.
- Numbers have a decimal point or comma, the same in the whole file, and may have grouped thousands.
- Skipped lines are blank lines, comments, titles, headers (also repeated ones), units, word2vec's counts, empty rows
  above or below the table, and a last row "Total" that is the sum of the others. A line that starts with `#` or `//` is
  data if the first column is text and the row has its other cells.
- Skipped columns are text before or after the numbers, empty columns, and row names or numbers. Row numbers are a first
  or last column with no name that counts up by one: from 0 or 1 in a table of at least 8 rows or 8 other columns, and
  from anywhere in one of at least 32 rows and 8 other columns.

These are errors that name the line:

- A missing or non-finite value, a row of another length, or text between numbers.
- A row of empty cells between vectors. Skipping it would change every later id, so it is skipped only where a column
  gives the ids.
- A title or a remark that could be a label with no vector.
- What the file cannot settle, such as `1,234` among tab-separated whole numbers, or a first line that may be a header
  or a vector.
"""

from navindex.formats.reader import read_vectors

__all__ = ["read_vectors"]

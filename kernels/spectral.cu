// What lies between the matrix products of two proximal maps: the nuclear norm's, and that of a factored data term.

// The elements of an array [outer, rows, inner], and their places in its unfolding [rows, outer, inner].
template <class F> TB_INLINE void for_each_unfolded(Index rows, Index inner, Index n, F body) {
    Index outer = n / (rows * inner);
    for_each_cell(outer * rows, inner, [=](Index line, Index k) {
        body(line * inner + k, (line % rows * outer + line / rows) * inner + k);
    });
}

// The unfolding of y + a x, also in double precision.
template <class T>
TB_KERNEL unfold(Out<T> matrix, Out<double> precise, In<T> y, T a, In<T> x, Index rows, Index inner, Index n) {
    for_each_unfolded(rows, inner, n, [=](Index i, Index place) { precise[place] = matrix[place] = y[i] + a * x[i]; });
}

// `out` moves to the array that `matrix` is the unfolding of, and then `overshoot` times as far again.
template <class T>
TB_KERNEL fold(Out<T> out, In<T> matrix, T overshoot, Index rows, Index inner, Index n) {
    for_each_unfolded(rows, inner, n, [=](Index i, Index place) {
        out[i] = matrix[place] + overshoot * (matrix[place] - out[i]);
    });
}

// From a Gram matrix's eigenvectors and eigenvalues to B, such that B B' cuts singular values off at `radius`,
// or with `shrink` lowers them by it. `by_rows` says that each vector is a row, in `vectors` and in B.
template <class T>
TB_KERNEL scale_eigenvectors(Out<T> B, In<double> vectors, In<double> squares, T radius, int shrink, int by_rows,
                             Index size, Index n) {
    for_each_cell(size, size, [=](Index row, Index column) {
        double kept = into_ball(at_least(double(squares[by_rows ? row : column]), 0.0), double(radius));
        B[row * size + column] = T(vectors[row * size + column] * root(shrink ? 1 - kept : kept));
    });
}

// With A = U S V', from z = V'x to V' of the change that the prox of step/2 ||Ax - b||^2 makes. `rotated` is U'b.
template <class T>
TB_KERNEL fit_in_basis(Out<T> z, In<T> rotated, In<T> values, T step, Index n) {
    for_each(n, [=](Index i) {
        z[i] = (rotated[i] - values[i] * z[i]) * step * values[i] / (1 + step * values[i] * values[i]);
    });
}

// Moves x, and its extrapolation with it.
template <class T>
TB_KERNEL correct(Out<T> x, Out<T> x_bar, In<T> change, Index n) {
    for_each(n, [=](Index i) {
        x[i] += change[i];
        x_bar[i] += 2 * change[i];
    });
}

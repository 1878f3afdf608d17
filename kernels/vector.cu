// Linear combinations, and sums accumulated in double precision. An output may be one of the inputs.

template <class T>
TB_KERNEL scale(Out<T> out, T a, In<T> x, Index n) {
    for_each(n, [=](Index i) { out[i] = a * x[i]; });
}

template <class T>
TB_KERNEL combine(Out<T> out, T a, In<T> x, T b, In<T> y, Index n) {
    for_each(n, [=](Index i) { out[i] = a * x[i] + b * y[i]; });
}

template <class T>
TB_KERNEL combine3(Out<T> out, T a, In<T> x, T b, In<T> y, T c, In<T> z, Index n) {
    for_each(n, [=](Index i) { out[i] = a * x[i] + b * y[i] + c * z[i]; });
}

// out = x + a (x - y), which is exactly x where the two agree.
template <class T>
TB_KERNEL extrapolate(Out<T> out, In<T> x, In<T> y, T a, Index n) {
    for_each(n, [=](Index i) { out[i] = x[i] + a * (x[i] - y[i]); });
}

template <class T>
TB_KERNEL multiply(Out<T> out, In<T> x, In<T> y, Index n) {
    for_each(n, [=](Index i) { out[i] = x[i] * y[i]; });
}

// A box of n elements, from the first corner of x to that of `out`. Each has the lengths of its last two axes.
template <class T>
TB_KERNEL copy_corner(Out<T> out, In<T> x, Index out_rows, Index out_columns, Index x_rows, Index x_columns, Index rows,
                      Index columns, Index n) {
    for_each_pack_by_rows<T>(n / columns, columns, 1, [=](Index line) {
        Index slice = line / rows, row = line % rows;
        Index to = (slice * out_rows + row) * out_columns, from = (slice * x_rows + row) * x_columns;
        return [=](Index k) { store<T>(out + (to + k), load<T>(x + (from + k), columns - k), columns - k); };
    });
}

// Every `stride`th element.
template <class T>
TB_KERNEL sample(Out<T> out, In<T> x, Index stride, Index n) {
    for_each(n, [=](Index i) { out[i] = x[one_by_one(i * stride)]; });
}

// The next of `count` lines, which come round in a cycle. Each element keeps its own turn, so that no
// thread waits for another.
template <class T>
TB_KERNEL next_subset_order(Out<int> out, Out<int> turns, In<int> lines, int count, Index n) {
    for_each(n, [=](Index i) {
        out[i] = lines[turns[i] * n + i];
        turns[i] = turns[i] + 1 < count ? turns[i] + 1 : 0;
    });
}

// Partial sums that another kernel has written.
template <class T>
TB_KERNEL sum_copied(Out<double> partial, In<double> written, Index n) {
    for_each(n, [=](Index i) { partial[i] = written[i]; });
}

template <class T>
TB_KERNEL sum_products(Out<double> partial, In<T> x, In<T> y, Index n, Index blocks) {
    sum_each(partial, blocks, n, [=](Index i) { return double(x[i]) * double(y[i]); });
}

template <class T>
TB_KERNEL sum_squared_differences(Out<double> partial, In<T> x, In<T> y, Index n, Index blocks) {
    sum_each(partial, blocks, n, [=](Index i) { return double(x[i] - y[i]) * double(x[i] - y[i]); });
}

template <class T>
TB_KERNEL sum_sampled_differences(Out<double> partial, In<T> x, Index stride, In<T> y, Index n, Index blocks) {
    sum_each(partial, blocks, n, [=](Index i) {
        double difference = x[one_by_one(i * stride)] - y[i];
        return difference * difference;
    });
}

template <class T>
TB_KERNEL sum_weighted_squares(Out<double> partial, In<T> x, In<T> weights, Index n, Index blocks) {
    sum_each(partial, blocks, n, [=](Index i) { return double(x[i]) * double(x[i] * weights[i]); });
}

template <class T>
TB_KERNEL sum_roots(Out<double> partial, In<T> x, Index n, Index blocks) {
    sum_each(partial, blocks, n, [=](Index i) { return double(root(x[i])); });
}

// Infinite if something was counted where the mean is not positive.
template <class T>
TB_KERNEL sum_poisson(Out<double> partial, In<T> z, In<T> counts, In<T> background, T infinity, Index n, Index blocks) {
    sum_each(partial, blocks, n, [=](Index i) {
        T mean = z[i] + background[i], term = mean - counts[i] * logarithm(mean > 0 ? mean : T(1));
        return double((mean <= 0) & (counts[i] > 0) ? infinity : term);
    });
}

// The lengths of n vectors, stored as `components` planes.
template <class T>
TB_KERNEL sum_lengths(Out<double> partial, In<T> x, Index components, Index n, Index blocks) {
    if (components == 1) return sum_each(partial, blocks, n, [=](Index i) { return double(magnitude(x[i])); });
    if (components == 2)
        return sum_each(partial, blocks, n, [=](Index i) { return double(root(x[i] * x[i] + x[n + i] * x[n + i])); });
    sum_each(partial, blocks, n, [=](Index i) {
        T squared = 0;
        TB_ROLLED
        for (Index k = i; k < components * n; k = one_by_one(k + n)) squared += x[k] * x[k];
        return double(root(squared));
    });
}

// FISTA's next t and its momentum, in `state`. It restarts if the partial sums say that the last step went uphill.
template <class T>
TB_KERNEL sum_for_momentum(Out<T> state, In<double> partial, Index parts, Index n) {
    for_each_task(n, 1, [=](Index) {
        double uphill = 0;
        TB_ROLLED
        for (Index k = 0; k < parts; ++k) uphill += partial[k];
        T t = uphill > 0 ? T(1) : state[0];
        state[0] = (1 + root(1 + 4 * t * t)) / 2;
        state[1] = (t - 1) / state[0];
    });
}

template <class T>
TB_KERNEL apply_momentum(Out<T> x, Out<T> x_bar, In<T> next, In<T> state, Index n) {
    for_each(n, [=](Index i) {
        x_bar[i] = next[i] + state[1] * (next[i] - x[i]);
        x[i] = next[i];
    });
}

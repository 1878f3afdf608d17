// Images laid out for rays, so that neighbouring rays read neighbouring addresses at any angle.

constexpr int MARGIN = 32;

// A framed image is its rows and then its columns, with a margin of zeros or more on both sides of each line.
struct Frame {
    Index rows, columns;
    static TB_INLINE Index pitch(Index width) { return (width + 15) / 16 * 16 + MARGIN; }
    TB_INLINE Index size() const { return MARGIN + rows * pitch(columns) + columns * pitch(rows); }
    TB_INLINE Index row(Index slice, Index k) const { return slice * size() + MARGIN + k * pitch(columns); }
    TB_INLINE Index column(Index slice, Index k) const { return row(slice, rows) + k * pitch(rows); }
};

// Some neighbouring rows of a stack of framed images, or for flat rays some columns.
template <class T> struct Band {
    bool flat;
    Index first, last, width, pitch;
    T middle;  // of all the image's lines
    In<T> first_line = {};
    Index apart = 0;  // from one slice to the next

    TB_INLINE Band(Frame frame, Index band, Index bands, bool flat) : flat(flat) {
        Index lines = flat ? frame.columns : frame.rows, thickness = (lines + bands - 1) / bands;
        first = band * thickness;
        last = at_most(first + thickness, lines) - 1;
        width = flat ? frame.rows : frame.columns;
        pitch = Frame::pitch(width);
        middle = T(0.5) * T(lines - 1);
    }
};
